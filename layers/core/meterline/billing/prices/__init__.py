"""The arithmetic of prices. Every amount, wherever it is shown, comes from `formula.price`."""
