"""How thresholds and event prices join the transaction that counts a change. Counting depends on neither."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple, Protocol

from meterline.base.telemetry import emit_metrics, log_failure
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger


class Observer(Protocol):
    """Adds to the transaction that counts a change. One serves one event type."""

    def wants(self, change: Change) -> bool: ...

    def around(self, ledger: Ledger, change: Change) -> AbstractContextManager[None]:
        """Entered before the ledger applies the change, and left after. May run again on a new ledger."""

    def instead(self, ledger: Ledger, change: Change) -> None:
        """In place of `around`, which has failed: the change counts all the same, and this says why."""

    def committed(self, change: Change) -> None:
        """Work that follows a change but need not commit with it. Runs at least once."""


class Observers(NamedTuple):
    present: Sequence[Observer] = ()
    excused: Sequence[Observer] = ()
    """They have failed, and only say why they have not looked on."""

    def want(self, change: Change) -> bool:
        return any(each.wants(change) for each in self.present)

    def apply(self, ledger: Ledger, change: Change) -> None:
        with ExitStack() as watching:
            for observer in self.present:
                if observer.wants(change):
                    watching.enter_context(observer.around(ledger, change))
            ledger.apply(change)
        for observer in self.excused:
            observer.instead(ledger, change)

    def committed(self, change: Change) -> None:
        for observer in (*self.present, *self.excused):
            observer.committed(change)

    def fallbacks(self) -> list["Observers"]:
        """What to try after a failure: without each one, the last first, and then without any."""
        every = self.present
        without_one = [
            Observers([each for each in every if each is not one], [one]) for one in reversed(every)
        ]
        return [*without_one, Observers((), every)] if len(every) > 1 else without_one


def report_excused(error: Exception) -> None:
    log_failure("An event was counted without its price or its thresholds", error)
    emit_metrics(RecordsFailed=1)
