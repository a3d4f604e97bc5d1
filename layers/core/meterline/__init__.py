"""Meterline: exact usage metering and pricing. This package is the Lambda layer."""

__version__ = "0.3.0"
