"""All the grants of one balance. Allowances are worked out only for the time that is asked for. Pure."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from meterline.base.clock import DAY
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.credits.allowances import Allowances
from meterline.billing.credits.burn_down import Grant

_LOOKED_BACK = 3
"""A look at a balance also judges it as it stood when the last grants began and expired."""


@dataclass(frozen=True)
class Grants:
    stored: Sequence[Grant]
    allowances: Sequence[Allowances]
    _worked_out: dict[tuple[int, int, int], list[Grant]] = field(default_factory=dict)

    @property
    def first_at(self) -> int:
        starts = (each.span.start for each in self.allowances if each.numbers)
        return min((*starts, *(each.effective_at for each in self.stored)), default=LATEST)

    def between(self, since: int, until: int) -> list[Grant]:
        """The stored ones, and each allowance that is usable in that time, with its next and a few before."""
        grants = list(self.stored)
        for index, each in enumerate(self.allowances):
            key = index, _left_out(each, since), each.begun_by(until) + 1
            if key not in self._worked_out:
                self._worked_out[key] = list(each.grants(*key[1:]))
            grants += self._worked_out[key]
        return grants

    def left_out(self, since: int) -> int:
        """How many earlier allowances `between` leaves out."""
        return sum(_left_out(each, since) for each in self.allowances)

    def back_from(self, instant: int, count: int) -> int:
        """A time after which at least so many allowances had expired by the instant, or all that had."""

        def expired_by(instant: int) -> int:
            return sum(each.expired_by(instant) for each in self.allowances)

        most, since, step = max(expired_by(instant) - count, 0), instant, DAY
        while expired_by(since) > most:
            since, step = max(instant - step, EARLIEST), step * 3 // 2
        return since

    def find(self, grant_id: str, until: int) -> Grant | None:
        allowances = (one for each in self.allowances for one in each.grants(0, each.begun_by(until) + 1))
        return next((each for each in chain(self.stored, allowances) if each.id == grant_id), None)


def _left_out(allowances: Allowances, since: int) -> int:
    return max(allowances.expired_by(since) - _LOOKED_BACK, 0)
