"""What pricing needs to know: customers, products and subscriptions."""
