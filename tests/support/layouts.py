"""Sizes so small that a few events fill tails, split pages and refine buckets."""

import base64
import random
from collections import Counter

from meterline.base.storage import Delete, Put
from meterline.base.storage.formats import SWITCH
from meterline.metering.rollup import backfill, refine, upgrade
from meterline.metering.series import Grain, pages, tail, wide, wide_everyone


def shrink(monkeypatch, tail_rows=2):
    monkeypatch.setattr(tail, "MAX_ROWS", tail_rows)
    monkeypatch.setattr(pages, "MAX_ROWS", 2)
    monkeypatch.setitem(refine.CROWDED, Grain.DAY, 1)
    monkeypatch.setitem(refine.CROWDED, Grain.HOUR, 1)
    monkeypatch.setattr(backfill, "STEP_ROWS", 2)  # so that cursors stop in the middle of buckets
    shrink_folds(monkeypatch)


def shrink_folds(monkeypatch):
    monkeypatch.setattr(wide, "CROWDED", 2)
    monkeypatch.setattr(wide, "STRETCH", 2)
    monkeypatch.setattr(wide_everyone, "MANY", 1)


def noise(size, seed=0):
    """Text that does not compress, so that a record fills a page."""
    return base64.b64encode(random.Random(seed).randbytes(size)).decode()


def keep_format_1(stack):
    """As during a deploy. Call it before any event is counted."""
    stack.store.write(Delete(SWITCH))


def allow_format_2(stack):
    upgrade.switch_after(stack.store, 0)


class Reached(Counter):
    """Counts what a store's writes show of the layout."""

    def watch(self, store):
        inner = store.inner
        write, transact = inner.write, inner.transact
        inner.write = lambda one: (write(one), self._note([one]))[0]
        inner.transact = lambda writes: (transact(writes), self._note(writes))[0]
        self._tails = {}

    def _note(self, writes):
        for each in (each for each in writes if isinstance(each, Put) and each.key.table == "usage"):
            kind, attributes = each.key.sk.partition("#")[0], each.attributes
            if kind == "tail":
                self["append"] += "rows" in attributes
                self["flush"] += self._tails.get(each.key, False) and "rows" not in attributes
                self._tails[each.key] = "rows" in attributes
            self["fold saved"] += kind == "fold"
            self["split"] += "next" in attributes
            self["thin"] += "thin" in attributes
            self["minutes"] += kind == "m" and "moves" in attributes
            self["format 1"] += kind == "head" and attributes["format"] == 1
