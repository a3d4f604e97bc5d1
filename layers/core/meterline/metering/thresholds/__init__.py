"""Noticing that a customer's usage has crossed a threshold.

A mark records what has been announced. It commits with the message and with the change that caused
it, so a crossing is neither lost nor announced twice.
"""
