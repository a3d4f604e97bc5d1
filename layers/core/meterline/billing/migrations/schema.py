"""Migrations as a client asks for them and reads them."""

from typing import Literal

from meterline.base.values.fields import MadeId, Model, Strict, Timestamp
from meterline.billing.subscriptions.schema import ApplyAt


class MigrationFields(Strict):
    apply_at: ApplyAt | None = None
    """`now`, `next_period` or a time. By default `next_period`."""
    dry_run: bool = False
    """Move nobody, and show what each subscriber would have paid for its last period."""
    keep_own_terms: bool = False
    """Also move those with discounts, a minimum, a commitment or limits of their own, which they keep."""


class MigrationQuery(Model):
    cursor: MadeId | None = None


class Skipped(Model):
    subscription_id: str
    customer_id: str
    reason: str
    """Why it stays as it is."""


class MigrationComparison(Model):
    """One subscription's last billing period that has ended, or else its first. Amounts are before tax."""

    subscription_id: str
    customer_id: str
    period_start: Timestamp
    period_end: Timestamp
    current_amount: int
    candidate_amount: int
    difference: int


class MigrationSummary(Model):
    id: str
    plan_id: str
    plan_version: int
    apply_at: str | int
    dry_run: bool
    keep_own_terms: bool
    status: Literal["running", "completed"] = "running"
    moved: int = 0
    """How many subscriptions it has moved, or in a dry run would move."""
    skipped_count: int = 0
    """How many it has left. Those that have ended, or have this version already, are not counted."""
    currency: str
    current_amount: int | None = None
    candidate_amount: int | None = None
    created_at: Timestamp
    completed_at: Timestamp | None = None


class MigrationReply(MigrationSummary):
    skipped: list[Skipped] = []
    """The subscriptions that it leaves."""
    comparisons: list[MigrationComparison] = []
    """In a dry run, those that it would move."""
    next_cursor: str | None = None
