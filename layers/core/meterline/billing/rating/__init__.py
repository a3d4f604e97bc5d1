"""What customers' usage costs: charges, event prices and backtests."""
