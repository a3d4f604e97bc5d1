"""What a change to a subscription would do to its charges up to the period in progress. Nothing is stored."""

from collections.abc import Iterator
from itertools import islice
from typing import Self

from pydantic import model_validator

from meterline.base.errors import Invalid, Refused
from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.base.values.changes import Changes
from meterline.base.values.fields import Model, Strict
from meterline.base.values.instants import LATEST
from meterline.billing.plans import subscribing
from meterline.billing.rating.charges import Charges, StatementsOf, charges_for, contract_with
from meterline.billing.subscriptions import repository as subscriptions
from meterline.billing.subscriptions.phases import Granted
from meterline.billing.subscriptions.schema import Cancellation, SubscriptionChanges
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.timeline import Piece

MAX_PIECES = 400

Pool = tuple[Piece, list[Piece], tuple[Granted, ...]]
"""A piece, those that it shares its period with, and its discounts."""


class ProposedChange(Strict):
    changes: Changes[SubscriptionChanges] | None = None
    """The body of a `PUT`."""
    cancellation: Cancellation | None = None
    """The body of a cancellation."""

    @model_validator(mode="after")
    def _is_one_change(self) -> Self:
        if (self.changes is None) == (self.cancellation is None):
            raise Refused("or else cancellation is required; give one of them", "changes")
        return self


class ChangePreview(Model):
    before: Charges
    """The charges as they are: of the period in progress, and of earlier ones that the change alters."""
    after: Charges
    """The charges of the same time with the change."""
    difference: int
    """What the change adds to the total, with tax."""


def preview_change(
    store: Store, workspace: str, subscription_id: str, proposed: ProposedChange, statements_of: StatementsOf
) -> ChangePreview:
    old, now = SUBSCRIPTIONS.get(store, workspace, subscription_id).value, store.clock.now()
    if proposed.changes:
        plan = subscribing.updating(store, workspace, subscription_id, proposed.changes)
    else:
        plan = subscriptions.cancelling(
            store, workspace, subscription_id, proposed.cancellation or Cancellation()
        )
    new = subscriptions.saved_by(plan)
    instant = max(old.start, min(now, old.end - 1))
    changed_at = _first_difference(old, new)
    since = changed_at - 1
    # The pieces of a period share its tiers, so those before the change may move too.
    since = min([since, *(each.span.start for each in old.pieces_at(since) if each.item.measure)])
    was, will_be = (list(islice(_pieces(each, since, instant), MAX_PIECES + 1)) for each in (old, new))
    if max(len(was), len(will_be)) > MAX_PIECES:
        raise Invalid("body", f"goes back over {MAX_PIECES} periods of products, which is too far to preview")
    before, after = (
        charges_for(
            store,
            workspace,
            contract_with(store, workspace, each),
            each,
            _shown(each, instant, *pieces),
            Span(min(changed_at, instant, each.end - 1), instant + 1),
            statements_of,
        )
        for each, pieces in ((old, (was, will_be)), (new, (will_be, was)))
    )
    return ChangePreview(before=before, after=after, difference=after.total_amount - before.total_amount)


def _first_difference(old: Subscription, new: Subscription) -> int:
    edges = [min(old.end, new.end)]
    for one, other in ((old, new), (new, old)):
        for item in one.items:
            twins = (each for each in other.items if each.since == item.since and each.has_terms_of(item))
            if not (twin := next(twins, None)):
                edges.append(item.since)
            elif twin.until != item.until:
                edges.append(item.until)
    edges += (each.since for each in {*old.phases} ^ {*new.phases} if each.has_terms or old.phases)
    return min(edges)


def _pieces(subscription: Subscription, since: int, until: int) -> Iterator[Pool]:
    for piece in subscription.pieces_between(since, until):
        discounts = subscription.overall.at(piece.span.start).discounts if subscription.phases else ()
        yield piece, subscription.pool_of(piece), discounts


def _shown(subscription: Subscription, instant: int, own: list[Pool], others: list[Pool]) -> list[Piece]:
    """A change may end it before the instant. What is left of those periods is still to be paid."""
    uncut = subscription.model_copy(update={"end": LATEST}).pieces_at(instant)
    cut = (subscription.piece_from(each.item.claim, each.span.start) for each in uncut)
    current = [each for each in cut if each]
    altered = (
        each
        for each, pool, discounts in own
        if each not in current
        and not any(
            _bill_alike(each, one) and _all_alike(pool, its) and discounts == theirs
            for one, its, theirs in others
        )
    )
    shown = [*altered, *current]
    sharing = {(one.item.claim, one.span): one for each in shown for one in subscription.pool_of(each)}
    return [*shown, *(each for each in sharing.values() if each not in shown)]


def _all_alike(some: list[Piece], others: list[Piece]) -> bool:
    return len(some) == len(others) and all(map(_bill_alike, some, others))


def _bill_alike(one: Piece, other: Piece) -> bool:
    return (one.span, one.weight) == (other.span, other.weight) and one.item.has_terms_of(other.item)
