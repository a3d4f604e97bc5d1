"""Prepaid credits. A balance is never stored: it is a replay of its grants against usage, by event time."""
