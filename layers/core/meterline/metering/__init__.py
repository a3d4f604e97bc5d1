"""From events to usage."""
