"""Cutting a JSON array into its items, with at most a few MiB of it in memory. Pure."""

import json
import re
from collections.abc import Iterator

from meterline.base.errors import Invalid
from meterline_cli.files.source import MAX_LINE

# Files that were joined hold byte-order marks in the middle, and DOS ends a file with Ctrl-Z.
_BLANK = re.compile("[ \t\n\ufeff\x1a]*")
_SKIPPER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
"""Only finds where an item ends, so it converts no number."""


def items_in(chunks: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Each item's line and text. Arrays may follow one another, as the saved pages of a list do."""
    text = _Window(chunks)
    while text.peek():
        text.expect("[")
        if text.peek() == "]":
            text.expect("]")
            continue
        while True:
            yield text.item()
            if text.expect(",]") == "]":
                break


class _Window:
    """Holds more text ahead than the longest item may have, so that an item is never seen in part."""

    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks = chunks
        self._text, self._at = "", 0
        self._line, self._items = 1, 0

    def peek(self) -> str:
        """The next character that is not blank, or nothing at the end."""
        while True:
            while len(self._text) - self._at <= MAX_LINE and (chunk := next(self._chunks, "")):
                self._text, self._at = self._text[self._at :] + chunk, 0
            blank = _BLANK.match(self._text, self._at)
            if not (blank and blank[0]):
                return self._text[self._at : self._at + 1]
            self._move_to(blank.end())

    def expect(self, signs: str) -> str:
        if not (found := self.peek()):
            raise self._broken("it is cut short")
        if found not in signs:
            raise self._broken(f"expecting {' or '.join(map(repr, signs))}")
        self._at += 1
        return found

    def item(self) -> tuple[int, str]:
        self.peek()
        line, start = self._line, self._at
        try:
            _, end = _SKIPPER.raw_decode(self._text, start)
        except RecursionError:
            raise self._broken("it is nested too deep") from None
        except json.JSONDecodeError as error:
            end = len(self._text) if error.msg.startswith("Unterminated") else error.pos
            if end - start <= MAX_LINE:
                self._move_to(error.pos)
                cause = error.msg.lower().removesuffix(" at").removesuffix(" starting")
                raise self._broken("it is cut short" if end == len(self._text) else cause) from None
        if end - start > MAX_LINE:
            raise Invalid("", f"Item {self._items + 1:,} of the array, at line {line}, is longer than 1 MiB")
        self._move_to(end)
        self._items += 1
        return line, self._text[start:end]

    def _move_to(self, place: int) -> None:
        self._line += self._text.count("\n", self._at, place)
        self._at = place

    def _broken(self, cause: str) -> Invalid:
        where = f"at line {self._line}" + (f", after item {self._items:,}" if self._items else "")
        return Invalid("", f"The JSON array is not valid {where}: {cause}; mend it")
