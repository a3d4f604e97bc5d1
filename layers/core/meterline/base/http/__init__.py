"""Turning API Gateway events into calls, and results and errors into replies."""
