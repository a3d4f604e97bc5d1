"""Customers, and the names that their events may carry."""
