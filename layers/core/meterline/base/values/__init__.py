"""Exact numbers, instants, text and JSON. Nothing here touches storage or AWS."""
