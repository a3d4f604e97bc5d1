"""Whatever happens to usage and subscriptions, each unit is billed exactly once, a statement never changes,
statements add up to a recount at the terms that they were closed with, and credits equal a replay.

Each example is drawn from its own seed, so `METERLINE_SEED=17 METERLINE_EXAMPLES=1` repeats example 17.
"""

import os
from collections import Counter
from dataclasses import replace

import pytest

from meterline.billing.rating.contracts import Contract
from meterline.metering.series import kept_folds, sums
from meterline_cli.local.engines import sqlite_engine
from tests.support.inprocess import Harness
from tests.support.layouts import shrink
from tests.support.money import choices
from tests.support.money.example import Example
from tests.support.money.world import StoppableClock
from tests.support.naive.biller import Biller
from tests.support.naive.times import NEVER
from tests.support.piecemeal import PiecemealStore

EXAMPLES = 30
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
}
"""What a run has to come by, or it shows little."""


def new_stack():
    return Harness(sqlite_engine(":memory:", StoppableClock()), store=PiecemealStore)


def run(examples, first_seed=0):
    reached = Counter()
    for seed in range(first_seed, first_seed + examples):
        example = Example(seed, reached, new_stack())
        try:
            example.run()
        except Exception as error:
            error.add_note(f"{example.story()}\nRepeat it with METERLINE_SEED={seed} METERLINE_EXAMPLES=1")
            raise
        finally:
            example.stack.store.inner.close()
    return reached


@pytest.fixture(autouse=True)
def _small_sizes(monkeypatch):
    shrink(monkeypatch)


def test_a_few_examples_bill_as_the_naive_biller_does():
    assert +run(6)


@pytest.mark.soak
def test_each_unit_is_billed_once_and_statements_stand_and_add_up():
    examples = int(os.environ.get("METERLINE_EXAMPLES", EXAMPLES))
    reached = run(examples, int(os.environ.get("METERLINE_SEED", 0)))
    if examples >= EXAMPLES:
        assert STATES - set(+reached) == set()


@pytest.mark.soak
def test_the_comparison_fails_without_the_overlap_rule(monkeypatch):
    monkeypatch.setattr(Contract, "_ahead_of", lambda *_: ())
    with pytest.raises(AssertionError, match=r"^billed elsewhere"):
        run(EXAMPLES)


@pytest.mark.soak
def test_a_unit_that_is_billed_twice_is_found_even_if_the_naive_biller_agrees(monkeypatch):
    def all_of_it(biller, subscription, piece):
        return [(piece.start, subscription.end_of(piece))] if piece.start < subscription.cancel_at else []

    monkeypatch.setattr(Contract, "_ahead_of", lambda *_: ())
    monkeypatch.setattr(Biller, "own_time", all_of_it)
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
    item = piece.item.model_copy(update={"plan": max(own, key=lambda each: each.since).plan})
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
