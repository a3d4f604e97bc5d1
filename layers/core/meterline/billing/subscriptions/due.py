"""What the schedule is reminded of."""

from meterline.base.jobs.reminders import Reminders

STATEMENTS = Reminders("statement due")
"""Of subscriptions. The workspace's delay is added when they are read, which lets it change."""

AT_ONCE = Reminders("statement due at once")
"""Of subscriptions whose next statement does not wait for late events."""

CREDITS = Reminders("credits due")
"""Of customers, for their balances and limits."""
