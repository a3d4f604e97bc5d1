"""Statements: what to invoice for one subscription at one period end.

A statement is written once and never changes. What a closed period has been billed is its own lines plus
the adjustments that later statements have made to it, so a subscription's statements add up to a recount.
"""
