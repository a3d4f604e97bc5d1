"""What is wrong with a catalogue file, and on which line."""

from collections.abc import Iterable
from dataclasses import dataclass

from meterline.base.errors import ApiError


@dataclass(frozen=True, order=True)
class Mistake:
    line: int
    message: str


class Mistaken(ApiError):
    """Raised only while nothing has been written."""

    def __init__(self, mistakes: Iterable[Mistake]) -> None:
        self.mistakes = sorted(set(mistakes))
        super().__init__("; ".join(f"line {each.line}: {each.message}" for each in self.mistakes))

    @classmethod
    def at(cls, line: int, message: str) -> "Mistaken":
        return cls([Mistake(line, message)])
