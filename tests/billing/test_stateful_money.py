"""Whatever happens to usage and subscriptions, each unit is billed exactly once, a statement never changes,
statements add up to a recount at the terms that they were closed with, and credits equal a replay.
Each example also tries one of the laws of a bill. A second kind of example does the same for price lists:
billing in advance, overage, discounts, minimums and commitments.

Each example is drawn from its own seed, so `METERLINE_SEED=17 METERLINE_EXAMPLES=1` repeats example 17.
"""

import os
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import pytest

from meterline.billing.credits import customer
from meterline.billing.credits.standing import Standing
from meterline.billing.rating import overall_steps
from meterline.billing.rating.contracts import Contract
from meterline.billing.statements import closing, safeguard
from meterline.billing.subscriptions import amendments, edits
from meterline.billing.subscriptions.phases import Phases
from meterline.billing.subscriptions.stored import Subscription
from meterline.metering import meters
from meterline.metering.rollup import stream
from meterline.metering.series import kept_folds, sums
from meterline_cli.local.engines import sqlite_engine
from tests.support.inprocess import Harness
from tests.support.layouts import shrink
from tests.support.money import choices
from tests.support.money.example import Example
from tests.support.money.laws import LAWS, Twins
from tests.support.money.price_list_example import PriceListExample
from tests.support.money.price_list_laws import PRICE_LIST_LAWS
from tests.support.money.world import StoppableClock
from tests.support.naive.biller import Biller
from tests.support.naive.times import NEVER
from tests.support.piecemeal import PiecemealStore

EXAMPLES = 30
FIRST = int(os.environ.get("METERLINE_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("METERLINE_EXAMPLES", EXAMPLES)))
PRICE_LIST_EXAMPLES = 30
PRICE_LIST_SEEDS = range(FIRST, FIRST + int(os.environ.get("METERLINE_EXAMPLES", PRICE_LIST_EXAMPLES)))
SHARE = 250
"""Examples in one test, so that a long run uses every core."""

STATES = {
    *(f"seats by {each}" for each in choices.METHODS),
    *("price groups", "line for a bound", "billed elsewhere", "cut period", "short calendar period"),
    *("pro rata end", "clock change", "credit", "adjustments alone", "adjusted seats"),
    *("adjusted at old prices", "adjusted at an old tax rate", "adjusted by an old definition"),
    *("cancelled in a closed period", "closed by the schedule", "crash in closing", "race in closing"),
    *("edit now", "edit in the past", "edit ahead", "edit next period", "edit refused"),
    *("pending change replaced", "pending change dropped", "reinstated", "deleted with statements"),
    *("same timestamp", "record changed customer", "name joined", "record must be billed"),
    *("time changed hands", "crash in the rollup"),
    *("spend 201", "spend 402", "balance negative", "balance positive", "allowance"),
    *("pending change kept", "credits kept", "credits upgraded", "credits dropped", "balance of globex"),
    *("shared period", "bps", "min billed", "average billed", "latest billed", "event price"),
    *("one-off", "waived", "preview"),
}
"""What a run has to come by, or it shows little."""

PRICE_LIST_STATES = {
    *(f"{kind} {how} in advance" for kind in ("fee", "seats", "credits") for how in ("billed", "adjusted")),
    *(f"{kind} {how}" for kind in ("discount", "minimum_invoice_fee") for how in ("billed", "adjusted")),
    *("overage billed", "commitment billed", "rollover", "terms changed", "terms changed ahead"),
    *("closed at once", "cancelled in a closed period", "crash in closing", "race in closing"),
    *("one-off", "waived", "preview", "whole life recounted"),
}


def new_stack():
    return Harness(sqlite_engine(":memory:", StoppableClock()), store=PiecemealStore)


def run(examples, first_seed=0, kind=Example, laws=LAWS):
    reached = Counter()
    for seed in range(first_seed, first_seed + examples):
        example = kind(seed, reached, new_stack())
        try:
            example.run()
        except Exception as error:
            error.add_note(f"{example.story()}\nRepeat it with METERLINE_SEED={seed} METERLINE_EXAMPLES=1")
            raise
        finally:
            example.stack.store.inner.close()
        try_law(laws[seed % len(laws)], seed)
    return reached


def run_price_lists(examples, first_seed=0):
    return run(examples, first_seed, PriceListExample, PRICE_LIST_LAWS)


def try_law(law, seed):
    stack = new_stack()
    try:
        law(Twins(seed, stack))
    except Exception as error:
        error.add_note(f"In {law.__name__}, with the seed {seed}")
        raise
    finally:
        stack.store.inner.close()


@pytest.fixture(autouse=True)
def _small_sizes(monkeypatch):
    shrink(monkeypatch)


def test_a_few_examples_bill_as_the_naive_biller_does():
    assert +run(6)


@pytest.mark.soak
@pytest.mark.parametrize("first", SEEDS[::SHARE])
def test_each_unit_is_billed_once_and_statements_stand_and_add_up(first):
    examples = min(SHARE, SEEDS.stop - first)
    reached = run(examples, first)
    if examples >= EXAMPLES:
        assert STATES - set(+reached) == set()


@pytest.mark.parametrize("law", LAWS)
def test_each_law_holds_in_a_few_histories(law):
    for seed in range(5):
        try_law(law, seed)


@pytest.mark.parametrize(
    ("number", "owner", "name", "old_rule"),
    [
        (1, Subscription, "pool_of", lambda _, piece: [piece]),
        (2, amendments.Measures, "bills_usage", lambda *_: True),
        (3, edits, "keeping_credits", lambda _cycle, _items, wanted, *_: (wanted, [])),
        (4, customer, "dropped_spans", lambda *_: []),
        (5, Subscription, "as_at", lambda subscription, _: subscription),
        (6, stream, "keep_late", lambda *_: None),
        (7, meters, "nearest_fraction", Fraction),
    ],
)
def test_each_law_fails_under_the_rule_that_it_replaced(monkeypatch, number, owner, name, old_rule):
    monkeypatch.setattr(owner, name, old_rule)
    with pytest.raises(AssertionError, match=f"^law {number}"):
        [try_law(LAWS[number - 1], seed) for seed in range(40)]


@pytest.mark.soak
def test_the_comparison_fails_without_the_overlap_rule(monkeypatch):
    monkeypatch.setattr(safeguard, "check_time", lambda *_: None)
    monkeypatch.setattr(Contract, "_ahead_of", lambda *_: ())
    with pytest.raises(AssertionError, match=r"^billed elsewhere"):
        run(EXAMPLES)


@pytest.mark.soak
def test_a_unit_that_is_billed_twice_is_found_even_if_the_naive_biller_agrees(monkeypatch):
    def all_of_it(biller, subscription, piece):
        return [(piece.start, subscription.end_of(piece))] if piece.start < subscription.cancel_at else []

    monkeypatch.setattr(Contract, "_ahead_of", lambda *_: ())
    monkeypatch.setattr(Biller, "own_time", all_of_it)
    monkeypatch.setattr(safeguard, "check_time", lambda *_: None)
    with pytest.raises(AssertionError, match=r"^exactly once"):
        run(EXAMPLES)


@pytest.mark.soak
def test_the_comparison_fails_when_a_fold_is_trusted_without_its_version(monkeypatch):
    monkeypatch.setattr(kept_folds, "secret_of", lambda buckets: str(len(buckets)))
    with pytest.raises(AssertionError):
        run(EXAMPLES)


@pytest.mark.soak
def test_the_comparison_fails_when_saved_sums_outlive_a_late_event(monkeypatch):
    monkeypatch.setattr(sums, "unchanged_until", lambda *_: NEVER)
    with pytest.raises(AssertionError, match=r"^(balance|spend)"):
        run(EXAMPLES)


def todays_definition(subscription, piece, aggregator):
    return piece, None


def todays_prices(subscription, piece, aggregator):
    own = [each for each in subscription.items if each.product_id == piece.item.product_id]
    item = piece.item.model_copy(update={"tariff": max(own, key=lambda each: each.since).tariff})
    return replace(piece, item=item), aggregator


@pytest.mark.soak
@pytest.mark.parametrize("todays", [todays_definition, todays_prices])
def test_the_comparison_fails_when_adjustments_use_todays_terms(monkeypatch, todays):
    original = Contract.billable

    def billable(contract, subscription, piece, closed_with=None):
        if closed_with:
            piece, closed_with = todays(subscription, piece, closed_with)
        return original(contract, subscription, piece, closed_with)

    monkeypatch.setattr(Contract, "billable", billable)
    monkeypatch.setattr("tests.support.money.example.audit", lambda *_, **__: [])  # the biller has to notice
    with pytest.raises(AssertionError, match=r"^(adjustments|left to adjust)"):
        run(EXAMPLES)


# Price lists


def test_a_few_price_lists_bill_as_the_naive_biller_does():
    assert +run_price_lists(3)


@pytest.mark.soak
@pytest.mark.parametrize("first", PRICE_LIST_SEEDS[::SHARE])
def test_the_statements_of_a_price_list_add_up_to_a_recount(first):
    examples = min(SHARE, PRICE_LIST_SEEDS.stop - first)
    reached = run_price_lists(examples, first)
    if examples >= PRICE_LIST_EXAMPLES:
        assert PRICE_LIST_STATES - set(+reached) == set()


@pytest.mark.parametrize("law", PRICE_LIST_LAWS)
def test_each_law_of_price_lists_holds_in_a_few_histories(law):
    for seed in range(2):
        try_law(law, seed)


def last_period_only(phases, instant, until):
    return phases.period_at(max(instant, until - 1)).start


FAULTS = {
    "schedule": (Subscription, "as_it_stood", property(lambda each: each.model_copy(update={"end": NEVER}))),
    "timing": (Phases, "reckoned_from", last_period_only),
    "preview": (closing.Rehearsal, "transact", lambda *_: None),
    "ahead": (Subscription, "as_it_stood", property(lambda each: each)),
    "floors": (overall_steps, "OVERALL_STEPS", overall_steps.OVERALL_STEPS[::-1]),
    "overage": (Standing, "without_debt", property(lambda each: each.dropped)),
}


@pytest.mark.soak
@pytest.mark.parametrize(("law", "name"), list(zip(PRICE_LIST_LAWS, FAULTS, strict=True)))
def test_each_law_of_price_lists_fails_with_a_fault(monkeypatch, law, name):
    monkeypatch.setattr(*FAULTS[name])
    monkeypatch.setattr(safeguard, "check_credits", lambda *_: None)  # the law has to notice
    with pytest.raises(AssertionError, match=f"^{name}"):
        [try_law(law, seed) for seed in range(40)]


@pytest.mark.soak
@pytest.mark.parametrize(
    ("name", "found"), [("timing", "overall|left"), ("ahead", "statement|pieces|adjustments")]
)
def test_the_comparison_of_price_lists_fails_with_a_fault(monkeypatch, name, found):
    monkeypatch.setattr(*FAULTS[name])
    with pytest.raises(AssertionError, match=f"^({found})"):
        run(PRICE_LIST_EXAMPLES, kind=PriceListExample, laws=[lambda _: None])
