"""Meterline: exact usage metering and pricing. This package is the Lambda layer."""
