"""What the schedule is reminded of."""

from meterline.base.jobs.reminders import Reminders

STATEMENTS = Reminders("statement due")
"""Of subscriptions. The workspace's delay is added when they are read, which lets it change."""

CREDITS = Reminders("credits due")
"""Of customers."""
