"""The arithmetic of prices. Every bill, wherever it is shown, comes from `steps`."""
