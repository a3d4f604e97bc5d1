"""Answering reads of usage. It is derived from the events, and can be rebuilt from them."""
