"""What is stored of a customer's credits: its wallet, and the guard that puts its spends in order."""

from pydantic import Field

from meterline.base.storage import Documents, Key
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, Number, Timestamp, is_unset
from meterline.base.values.instants import LATEST
from meterline.billing.credits.allowances import Allowances
from meterline.billing.credits.burn_down import Grant


class Balance(Model):
    product_id: str
    name: str | None
    low_count_threshold: Number | None
    starts_at: int | None
    """None if a subscription has opened it. It then starts with its first grant."""
    grants: tuple[Grant, ...] = ()
    """Its top-ups, and allowances of deleted subscriptions. These go before any in `PastAllowances`."""
    dropped_at: tuple[int, ...] = Field((), exclude_if=is_unset)
    """When the customer moved on from the product, as subscriptions that have been deleted had it."""
    overage: tuple[Span, ...] = Field((), exclude_if=is_unset)
    """The time for which subscriptions that have been deleted have billed overage."""
    created_at: Timestamp
    updated_at: Timestamp


class Wallet(Model):
    balances: dict[str, Balance] = {}
    written_at: int = 0


class PastAllowances(Model):
    """Of one balance's deleted subscriptions, where they are too many for the wallet."""

    allowances: tuple[Allowances, ...] = ()


class Announced(Model):
    low: bool
    zero: bool
    next_look: int
    """When a grant next begins or expires. The schedule has a reminder for then."""


class LastSpend(Model):
    """Where it left a tail. A read that finds the tail short of that has seen half of its transaction."""

    event_type: str
    name: str
    commit: int
    rows: int
    at: int
    past: tuple[Key, ...] = Field((), exclude_if=is_unset)
    """If it has replaced a seat's version that still holds, one of these items has to show too."""


class Marked(Model):
    """What has been announced of one limit in one period."""

    levels: dict[str, str]
    """By percent, the usage that the mark stood for."""
    kept_until: int


class LimitNotes(Model):
    marked: dict[str, Marked] = {}
    is_listed: bool = False
    """Whether the customer is in the list of those that are past a mark."""
    next_look: int = LATEST
    """When a period ends or the limits change. The schedule has a reminder for then."""
    aggregator_ids: tuple[str, ...] = ()
    event_types: tuple[str, ...] = ()
    subscription_ids: tuple[str, ...] = ()
    has_money: bool = False
    """These four say what to read ahead."""


class Guard(Model):
    """Every spend, change of the wallet and message rewrites it, on condition that it is as it was read."""

    wallet_at: int = 0
    last_spend: LastSpend | None = None
    announced: dict[str, Announced] = {}
    aggregator_ids: tuple[str, ...] = ()
    event_types: tuple[str, ...] = ()
    """With the aggregators, what was read the last time, so that the next can fetch it all at once."""
    empty_series: tuple[str, ...] = ()
    """Fingerprints of those that had no events. Of these only the head is read."""
    limits: LimitNotes | None = Field(None, exclude_if=is_unset)

    @property
    def next_look(self) -> int:
        looks = [each.next_look for each in (*self.announced.values(), self.limits) if each]
        return min(looks, default=LATEST)


WALLETS = Documents("credit wallet", Wallet, often_read=True)
PAST_ALLOWANCES = Documents("past allowances", PastAllowances, often_read=True)
GUARDS = Documents("credit guard", Guard)


def wallet_key(workspace: str, customer_id: str) -> Key:
    return WALLETS.key(f"{workspace}/{customer_id}", "wallet")


def past_key(workspace: str, customer_id: str, product_id: str) -> Key:
    return PAST_ALLOWANCES.key(f"{workspace}/{customer_id}", product_id)


def guard_key(workspace: str, customer_id: str) -> Key:
    return GUARDS.key(f"{workspace}/{customer_id}", "guard")
