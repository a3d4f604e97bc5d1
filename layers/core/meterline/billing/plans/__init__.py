"""Price lists that many subscriptions share, in versions."""
