"""Checking usage and bills against the stored events, and mending them, beside live traffic.

A first look takes no locks and so may see work in progress. Whatever looks wrong is looked at again,
under the same conditions as the rollup's own commits, before it is reported or mended.

`run` takes the checks in order: tallies, rows, losses, deletions, wakeups, statements and credits.
The schedule runs `stalls`.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from meterline.base.errors import Unavailable
from meterline.base.storage import Store
from meterline.metering.series import Series

UNREADABLE = (KeyError, ValueError, TypeError, ArithmeticError, AttributeError, IndexError, zlib.error)
"""What parsing a damaged item can raise."""


@dataclass(frozen=True)
class Finding:
    what: str
    series: Series | None
    mended: bool


@dataclass(frozen=True)
class Audit:
    store: Store
    repair: bool
    settle: int
    """How long after its write an event may still be on its way through the stream."""
    report: Callable[[Finding], None]

    @contextmanager
    def going_on(self, what: str, series: Series | None = None) -> Iterator[None]:
        """A failure is reported, without its text, which may quote a record. The rest is still checked."""
        try:
            yield
        except Exception as error:
            self.failed(what, series, error)

    def failed(self, what: str, series: Series | None, error: Exception) -> None:
        cause = str(error) if isinstance(error, Unavailable) else type(error).__name__
        self.cannot_mend(f"{what} ({cause})", series)

    def cannot_mend(self, what: str, series: Series | None = None) -> None:
        self.report(Finding(what, series, mended=False))

    def found(self, what: str, series: Series | None = None) -> None:
        self.report(Finding(what, series, mended=self.repair))
