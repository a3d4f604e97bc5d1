"""An edit of a subscription's plan and overall terms. It changes the fields that it names. Pure."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from meterline.base.errors import Invalid
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import LATEST, iso
from meterline.billing.prices.periods import Interval
from meterline.billing.subscriptions.overall import OVERALL, Discount, OverallTerms
from meterline.billing.subscriptions.phases import Granted, Phase, Phases, shortest
from meterline.billing.subscriptions.stored import Subscription

MAX_PHASES = 200
MAX_PERIODS_IN_TERM = 400
"""The end of a term reads a statement for each."""
MAX_PERIODS_IN_CAP = 60
"""Every spend against a limit on money rates each."""


@dataclass(frozen=True)
class Rephasing:
    given: Mapping[str, Any]
    """Fields of a phase, but with the discounts as a client writes them."""
    instant: int
    today: int
    """What lies after it is pending."""
    takes_over: bool = False
    """Whether they hold from the start of the billing period that has the instant."""
    keeps_later: bool = False
    """Whether a field that a later phase changes stays changed there."""
    changes_products: bool = False


def rephased(old: Subscription, new: Subscription, edit: Rephasing) -> Subscription:
    """`new` has its products as the edit leaves them."""
    if not (new.phases or any(edit.given.values())):
        return new
    instant, settled = edit.instant, min(edit.instant, edit.today + 1)
    phases = Phases(new.cycle, new.phases or _without_terms(old))
    if not edit.keeps_later:
        phases = _without_pending(phases, edit)
    since, current = phases.period_at(instant).start if edit.takes_over else instant, phases.at(instant)
    given = dict(edit.given)
    if "discounts" in given:
        given["discounts"] = tuple(_granted(new, given["discounts"], current.discounts, since, instant))
    if edit.takes_over:
        given = {name: value for name, value in given.items() if value != getattr(current, name)}
    # A limit with short periods takes over only the one in progress. Those that are over stand.
    own_periods = (each.interval for each in (*current.limits, *given.get("limits", ())) if each.interval)
    starts = (new.cycle.grid(each).period_at(instant).start for each in own_periods)
    limits_since = max([since, *starts])
    edges = {edge for item in new.items for edge in item.cover if settled <= edge < LATEST}
    made: list[Phase] = []
    for at in sorted({since, limits_since, instant, *edges, *(each.since for each in phases.every)}):
        phase = phases.at(at).model_copy(update={"since": at})
        if at >= since:
            # A move to another plan stays whole, whenever the edit applies.
            is_later = at > instant and (
                edit.keeps_later or ("plan" not in given and phase.plan != current.plan)
            )
            own = {
                name: value
                for name, value in given.items()
                if not is_later or getattr(phase, name) == getattr(current, name)
                if name != "limits" or at >= limits_since
            }
            phase = _edited(phase, own, edit.changes_products, has_new_plan="plan" in edit.given)
        if at >= settled:
            phase = phase.model_copy(update={"interval": _interval_at(new, at)})
            check_intervals(phase, phase.interval)
        if not made or phase.model_copy(update={"since": made[-1].since}) != made[-1]:
            made.append(phase)
    if len(made) > MAX_PHASES:
        cause = f"would change the plan or overall terms more than {MAX_PHASES} times"
        raise Invalid("body", f"{cause}; create another subscription")
    return new.model_copy(update={"phases": tuple(made)})


def _without_terms(subscription: Subscription) -> tuple[Phase, ...]:
    """Its billing periods so far."""
    edges = {max(edge, subscription.start) for item in subscription.items for edge in item.cover}
    instants = [at for at in sorted(edges) if subscription.held_at(at)] or [subscription.start]
    return tuple(Phase(since=at, interval=_interval_at(subscription, at)) for at in instants)


def _without_pending(phases: Phases, edit: Rephasing) -> Phases:
    """For the fields that the edit names. A move to another plan stays whole."""
    present = phases.at(edit.today)
    restored = {name: getattr(present, name) for name in OVERALL if name in edit.given}
    undone = {*restored, *(["products"] if edit.changes_products else [])} - {*present.own_terms}

    def without(phase: Phase) -> Phase:
        if phase.since <= edit.today or phase.plan != present.plan:
            return phase
        own_terms = tuple(each for each in phase.own_terms if each not in undone)
        return phase.model_copy(update={**restored, "own_terms": own_terms})

    return Phases(phases.cycle, tuple(map(without, phases.every)))


def check_intervals(terms: Phase | OverallTerms, period: Interval) -> None:
    cause, length = f"times as long as the billing period, which is {period}", period.duration
    if terms.commitment and not length <= terms.commitment.interval.duration <= MAX_PERIODS_IN_TERM * length:
        raise Invalid("commitment.interval", f"must be 1 to {MAX_PERIODS_IN_TERM} {cause}")
    for index, limit in enumerate(terms.limits):
        if (
            not limit.aggregator_id
            and limit.interval
            and limit.interval.duration > MAX_PERIODS_IN_CAP * length
        ):
            raise Invalid(f"limits.{index}.interval", f"must be at most {MAX_PERIODS_IN_CAP} {cause}")


def check_amounts_keep_their_period(old: Subscription, new: Subscription, given: Collection[str]) -> None:
    """A monthly add-on must not turn a yearly minimum into a monthly one, unless the request says so."""
    for name, at in sorted(_carried_over(new) - _carried_over(old)):
        if name not in given:
            cause = f"is for each billing period, which would shorten to {new.overall.at(at).interval}"
            raise Invalid(name, f"{cause} at {iso(at)}; give it too, with the amount for such a period")


def _carried_over(subscription: Subscription) -> set[tuple[str, int]]:
    """The amounts that stay the same where the billing period gets shorter."""
    found = set()
    for before, phase in pairwise(subscription.phases):
        if phase.interval.duration < before.interval.duration:
            if phase.minimum_invoice_fee and phase.minimum_invoice_fee == before.minimum_invoice_fee:
                found.add(("minimum_invoice_fee", phase.since))
            running = (each for each in phase.discounts if phase.since < each.ends_at)
            if any(each.discount.discount_amount and each in before.discounts for each in running):
                found.add(("discounts", phase.since))
    return found


def _edited(phase: Phase, given: Mapping[str, Any], changes_products: bool, has_new_plan: bool) -> Phase:
    edited = phase.model_copy(update=given)
    if has_new_plan or not phase.plan:
        return edited
    changed = {name for name in OVERALL if getattr(edited, name) != getattr(phase, name)}
    own = changed.union(phase.own_terms, ["products"] if changes_products else [])
    return edited.model_copy(update={"own_terms": tuple(sorted(own))})


def _interval_at(subscription: Subscription, instant: int) -> Interval:
    return shortest(subscription.held_at(instant))


def _granted(
    subscription: Subscription, wanted: Sequence[Discount], held: Sequence[Granted], since: int, instant: int
) -> Iterator[Granted]:
    """One that it has already keeps its end. A new one lasts for so many starts of a billing period."""
    grid, spare = subscription.cycle.grid(_interval_at(subscription, instant)), list(held)
    first = grid.number_at(since)
    first += since not in (subscription.start, grid.boundary(first))
    seed = (subscription.id, subscription.updated_at, str(since), *(each.id for each in held))
    for place, discount in enumerate(wanted):
        if kept := next((each for each in spare if each.discount == discount), None):
            spare.remove(kept)
            yield kept
        else:
            name = fingerprint(*seed, str(place), length=23)
            ends_at = grid.boundary(first + discount.periods) if discount.periods else LATEST
            yield Granted(id=f"dsc_{name}", discount=discount, ends_at=ends_at)
