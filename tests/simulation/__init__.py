"""The real handlers and DynamoDB engine, in an order and under faults that a seed chooses."""
