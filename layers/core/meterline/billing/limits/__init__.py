"""Limits on usage. What is used is never stored: it is read from the totals, and rated if it is money."""
