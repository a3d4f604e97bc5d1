"""What usage costs. Every amount, wherever it is shown, comes from `formula.price`."""
