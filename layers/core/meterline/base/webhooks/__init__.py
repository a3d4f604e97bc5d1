"""Webhooks: an outbox that commits with what caused it, a queue, and signed deliveries."""
