"""A store that shows a transaction one item at a time, as DynamoDB may to reads outside it."""

import random
from dataclasses import replace

from meterline.base.errors import Unavailable
from meterline.base.storage import Check, ConditionFailed
from tests.support.inprocess import HookedStore


class _Revealing:
    """Stands between the hook and the engine. The hook is called again before each item is shown."""

    def __init__(self, inner, hook, seed):
        self._inner, self._hook, self._dice = inner, hook, random.Random(seed)
        self._locked = set()

    def __getattr__(self, name):
        return getattr(self._inner, name)

    @property
    def is_busy(self):
        return bool(self._locked)

    def write(self, write):
        self._wait_for(write.key)
        self._inner.write(write)

    def update(self, update):
        self._wait_for(update.key)
        return self._inner.update(update)

    def _wait_for(self, key):
        if key in self._locked:
            raise Unavailable("A transaction is in the way")

    def transact(self, writes):
        if self._locked.intersection(each.key for each in writes):
            raise ConditionFailed
        self._inner.transact([Check(each.key, each.condition) for each in writes])
        self._locked.update(each.key for each in writes)
        # The items' keys hold random ids, so only their order in the transaction is seeded.
        waiting = self._dice.sample(list(writes), len(writes))
        try:
            while waiting:
                self._reveal(waiting.pop())
                if waiting and self._hook.before:
                    self._hook.before("reveal", waiting)
        finally:  # a transaction that has begun to show is completed, whatever becomes of its caller
            for each in waiting:
                self._reveal(each)

    def _reveal(self, write):
        if not isinstance(write, Check):
            self._inner.write(replace(write, condition=()))
        self._locked.remove(write.key)


class PiecemealStore(HookedStore):
    def __init__(self, inner, seed=0):
        super().__init__(inner)
        self.inner = _Revealing(inner, self.hook, seed)
