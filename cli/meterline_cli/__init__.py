"""The `meterline` command and the local stack. Never shipped to Lambda."""
