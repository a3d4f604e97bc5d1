"""Finding the steps from a workspace to a file, by taking them on a replica. The workspace is only read.

So a file is judged by the server's own rules, and whatever the server would store unchanged is no step.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from meterline.base.errors import Problem, quoted
from meterline.billing.products.subscribers import Subscriber
from meterline_cli.catalog.entries import Entry
from meterline_cli.catalog.forms import same
from meterline_cli.catalog.kinds import PLANS, PRODUCTS, Name
from meterline_cli.catalog.mistakes import Mistake, Mistaken
from meterline_cli.catalog.replica import Replica, replica_of
from meterline_cli.catalog.steps import Step
from meterline_cli.catalog.things import Catalogue, Thing
from meterline_cli.remote import Failed, Remote


@dataclass(frozen=True)
class Rehearsed:
    before: Catalogue
    after: Catalogue
    steps: Sequence[Step]

    @property
    def changes(self) -> list[tuple[Thing | None, Thing]]:
        names = dict.fromkeys(each.entry.name for each in self.steps)
        return [(self.before.things.get(name), self.after.things[name]) for name in names]

    @property
    def plans_with_new_terms(self) -> list[Thing]:
        """Also those that only use a price which changes, whether or not the file lists them."""
        plans = self.before.of(PLANS)
        return [
            each for each in plans if each.shown["version"] != self.after.things[each.name].shown["version"]
        ]


def rehearse(remote: Remote, entries: Sequence[Entry]) -> Rehearsed:
    before = Catalogue.read(remote)
    if not (differing := [each for each in entries if _differs(each, before)]):
        return Rehearsed(before, before, [])
    with replica_of(before) as replica:
        _copy_subscribers(remote, replica, differing, before)
        unsellable = {plan.name for plan, _ in _unsellable(replica, before)}
        state = Catalogue(before.things.values())
        steps = _settle(replica, state, _still_on_sale(differing, before))
        steps += _settle(replica, state, [each for each in differing if _is_archived(each)])
        after = Catalogue.read(replica.remote)
        if mistakes := list(_spoilt_plans(replica, after, unsellable, entries, differing)):
            raise Mistaken(mistakes)
    return Rehearsed(before, after, steps)


def _differs(entry: Entry, catalogue: Catalogue) -> bool:
    present = catalogue.things.get(entry.name)
    return not (present and same(entry.form, present.form))


def _is_archived(entry: Entry) -> bool:
    return entry.form.get("status") == "archived"


def _copy_subscribers(remote: Remote, replica: Replica, entries: Sequence[Entry], before: Catalogue) -> None:
    """One subscriber is enough for the server to refuse another type or aggregator."""
    for entry in entries:
        product = before.things.get(entry.name) if entry.kind is PRODUCTS else None
        if product and any(
            entry.form.get(name) != product.form.get(name) for name in ("type", "aggregator_id")
        ):
            for each in remote.get("/v2/subscriptions", product_id=product.id, status="all", take=1)["data"]:
                replica.add_subscriber(product, Subscriber(each["customer_id"], each["id"]))


def _still_on_sale(entries: Sequence[Entry], before: Catalogue) -> list[Entry]:
    """No plan can be made of an archived product, so what others refer to is archived last."""
    needed = {name for each in entries for name in each.refers_to}
    needed -= {name for name, each in before.things.items() if each.form.get("status") == "archived"}
    return [
        replace(each, form=each.form | {"status": "active"})
        if each.name in needed and _is_archived(each)
        else each
        for each in entries
    ]


def _settle(replica: Replica, state: Catalogue, entries: Sequence[Entry]) -> list[Step]:
    """One that is refused is tried again after the others, which may have cleared its way."""
    steps: list[Step] = []
    while entries:
        refused: list[tuple[Entry, list[Problem]]] = []
        for entry in (each for each in entries if _differs(each, state)):
            present = state.things.get(entry.name)
            step = Step.towards(entry, present)
            try:
                made = state.put(entry.kind, step.take(replica.remote))
            except Failed as error:
                refused.append((entry, step.problems(error)))
                continue
            if not (present and same(made.form, present.form)):
                steps.append(step)
        if len(refused) == len(entries):
            raise Mistaken(_first_causes(refused, state))
        entries = [entry for entry, _ in refused]
    return steps


def _first_causes(refused: Sequence[tuple[Entry, list[Problem]]], state: Catalogue) -> Iterator[Mistake]:
    """Not what is refused only because something that it refers to is."""
    names = {entry.name for entry, _ in refused}
    for entry, problems in refused:
        if not entry.refers_to & names:
            yield from entry.mistakes(_with_codes(each, state) for each in problems)


def _with_codes(problem: Problem, catalogue: Catalogue) -> Problem:
    def code(word: re.Match[str]) -> str:
        return quoted(catalogue.codes[word[0]]) if word[0] in catalogue.codes else word[0]

    return Problem(problem.path, re.sub(r"\w+", code, problem.message))


def _unsellable(replica: Replica, catalogue: Catalogue) -> Iterator[tuple[Thing, tuple[Problem, ...]]]:
    for plan in catalogue.of(PLANS):
        if plan.shown["status"] == "active" and (problems := replica.against_selling(plan)):
            yield plan, problems


def _spoilt_plans(
    replica: Replica,
    after: Catalogue,
    unsellable_before: Collection[Name],
    entries: Sequence[Entry],
    differing: Sequence[Entry],
) -> Iterator[Mistake]:
    """The server lets a product lose a price that a plan needs, and refuses that plan's next subscriber."""
    listed = {each.name: each for each in entries}
    for plan, problems in _unsellable(replica, after):
        if plan.name in unsellable_before:
            continue
        if plan.name in listed:
            yield from listed[plan.name].mistakes(problems)
            continue
        cause = f"the plan {quoted(plan.name[1])}, which the file does not list, could no longer be sold"
        culprit = next((each for each in differing if each.name in plan.refers_to), differing[0])
        yield from culprit.mistakes([Problem("", f"{cause} ({problems[0]})")])
