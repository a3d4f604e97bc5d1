"""What knows neither of usage nor of money. Each part imports only those listed after it.

webhooks    An outbox, a queue, and signed deliveries
http        Routes, lists, replies and idempotency
auth        Workspaces and their keys
runtime     What a handler works with
jobs        Work that is done later: jobs, reminders, and fair turns
storage     Items, documents, and the loop that retries a commit
values      Exact numbers, instants, text and JSON
telemetry, clock, errors
"""
