"""Which customer buys which products, on which terms and for which time."""
