"""Reading one CSV column's values. How its numbers are written is settled from the whole column first."""

import re
from decimal import Decimal
from typing import NamedTuple

from meterline.base.errors import Invalid, Refused, quoted
from meterline.base.values.amounts import Amount, amount_in, in_ascii_digits, is_blank_amount
from meterline.base.values.cells import BOOLEANS, MISSING, MISSING_NUMBER, array_in
from meterline.base.values.fields import Scalar
from meterline.base.values.numbers import MAX_DIGITS, numeric
from meterline_cli.files.cells import unescaped
from meterline_cli.files.options import DecimalMark
from meterline_cli.files.spelling import WHOLE, Spelling, is_unsummed_number, number_in, spelling_of

_PHONE = re.compile(r"\+[0-9]+")
_COMMA = re.compile(r"[0-9]+,[0-9]+")
_PLAIN = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?")
_FIX = "pass --decimal point or --decimal comma, or name it in --text-columns if it is no number"


class Example(NamedTuple):
    text: str
    line: int

    def __str__(self) -> str:
        return f"{quoted(self.text)} at line {self.line}"


class Column:
    def __init__(self, name: str, is_text: bool) -> None:
        self.name = name
        self._is_text = is_text
        self._mark: DecimalMark = "point"
        self._mark_is_given = False
        self._numbers = self._others = self._with_currency = self._without_currency = 0
        self.seen: dict[Spelling, Example] = {}
        """For each way of writing a number, the first place where it occurs."""
        self._currencies: dict[str, Example] = {}
        self._other_digits: Example | None = None
        self._unsummed: dict[tuple[object, ...], Example] = {}
        """One of each kind of value that adds nothing to a sum unless it is converted."""
        self.notes: list[str] = []

    def observe(self, line: int, cell: str) -> None:
        text = cell.strip()
        if self._is_text:
            return
        if WHOLE.fullmatch(text):
            self._numbers += 1
            self._without_currency += text != "0"
            if "whole" not in self.seen:
                self.seen["whole"] = Example(text, line)
        elif text.lower() in MISSING or _is_missing_number(text) or unescaped(cell) is not None:
            return
        elif amount := amount_in(text):
            self._observe_amount(amount, Example(text, line))
        else:
            self._others += 1
            self.seen.setdefault("text", Example(text, line))
            if ("unit",) not in self._unsummed and is_unsummed_number(text):
                self._unsummed["unit",] = Example(text, line)

    def _observe_amount(self, amount: Amount, example: Example) -> None:
        text, spelling = example.text, spelling_of(amount.digits)
        self.seen.setdefault(spelling, example)
        is_accounting = not amount.currency and amount.digits != in_ascii_digits(text)
        if spelling in ("text", "padded"):
            self._others += 1
        elif amount.currency:
            self._numbers += 1
            self._with_currency += 1
            if len(self._currencies) < 2:
                self._currencies.setdefault(amount.currency, example)
        elif not is_accounting:  # alone, (1) may as well be a footnote
            self._numbers += 1
            self._without_currency += 1
        has_other_digits = in_ascii_digits(text) != text
        if has_other_digits and spelling not in ("text", "padded"):
            self._other_digits = self._other_digits or example
        may_be_out_of_range = len(text) > MAX_DIGITS or "e" in text.lower()
        kind = (spelling, bool(amount.currency), is_accounting, has_other_digits, may_be_out_of_range)
        if kind not in self._unsummed and is_unsummed_number(text):
            self._unsummed[kind] = example

    @property
    def is_numeric(self) -> bool:
        return self._numbers > 0 and self._numbers >= self._others

    @property
    def _is_money(self) -> bool:
        """Among plain numbers, a few with a currency sign may well be in another unit."""
        return self.is_numeric and self._with_currency > self._without_currency

    def settle(self, given: DecimalMark | None, point_is_usual: bool) -> None:
        self._mark = given or ("comma" if "comma" in self.seen and self.is_numeric else "point")
        self._mark_is_given = given is not None
        if self.is_numeric:
            self._check_currency()
        if self.is_numeric and not given:
            # Money seldom has three decimal places, so there 1.234 is in doubt in any file.
            self._check_mark(point_is_usual and not self._is_money)
        self.notes = [*self._conversions(point_is_usual), *self._warnings()]

    def _check_currency(self) -> None:
        if len(self._currencies) > 1:
            first, second = self._currencies.values()
            fix = "give the currency its own column, or name this one in --text-columns"
            raise Invalid("", f"The column {quoted(self.name)} mixes currencies, {first} and {second}; {fix}")

    def _check_mark(self, point_is_usual: bool) -> None:
        seen = self.seen
        if "point" in seen and "comma" in seen:
            raise Invalid(
                "", f"The column {quoted(self.name)} has both {seen['point']} and {seen['comma']}; {_FIX}"
            )
        if "point" in seen or "comma" in seen:
            return
        doubt = seen.get("1,234")
        if not point_is_usual:
            doubt = doubt or seen.get("1.234")
        if "whole" not in seen or "1.234" in seen:
            doubt = doubt or seen.get("grouped")
        if doubt:
            raise Invalid("", f"In the column {quoted(self.name)}, {doubt} is ambiguous; {_FIX}")

    def _conversions(self, point_is_usual: bool) -> list[str]:
        """What is read as a number though it might have been meant otherwise."""
        start, keep = f"In {quoted(self.name)},", "--text-columns keeps them as text."
        notes = []
        if self._is_money:
            ((currency, example),) = self._currencies.items()
            notes.append(f"{start} values such as {example} are read as numbers, without {currency}. {keep}")
        if self.is_numeric and self._other_digits:
            notes.append(f"{start} values such as {self._other_digits} are read as numbers. {keep}")
        if not self.is_numeric:
            converted = [each for each in self._unsummed.values() if not self._stays_text(each)]
            if converted:
                notes.append(f"{start} values such as {converted[0]} are read as numbers. {keep}")
            if "1.234" in self.seen and not (point_is_usual or self._mark_is_given):
                notes.append(f"{start} {self.seen['1.234']} is read with a decimal point; see --decimal.")
        return notes

    def _warnings(self) -> list[str]:
        left = [each for each in self._unsummed.values() if self._stays_text(each)]
        if self.is_numeric and "text" in self.seen:
            left.append(self.seen["text"])
        if not left:
            return []
        readable = [each for each in left if spelling_of(each.text) not in ("text", "whole")]
        example = readable[0] if readable else left[0]
        warning = f"In {quoted(self.name)}, values such as {example} stay text and add nothing to a sum."
        if readable and not self._mark_is_given:
            warning += " If they are numbers, pass --decimal point or --decimal comma."
        return [warning]

    def _stays_text(self, example: Example) -> bool:
        try:
            return isinstance(self.value(example.text), str)
        except Refused:
            return False

    def value(self, cell: str) -> Scalar | list[Scalar]:
        """None for a missing value."""
        if (marked := unescaped(cell)) is not None:
            return marked
        text = cell.strip()
        lower = text.lower()
        if lower in MISSING:
            return None
        if self._is_text:
            return text
        if WHOLE.fullmatch(text):
            # Beside 007, 123 is an identifier too. As text it still counts in a sum.
            return text if "padded" in self.seen else int(text)
        if self.is_numeric and _is_missing_number(text):
            return None
        if amount := amount_in(text):
            number = self._number(amount, text) if self.is_numeric else self._number_among_text(text)
            return text if number is None else number
        if lower in BOOLEANS:
            return BOOLEANS[lower]
        return text if (array := array_in(text)) is None else array

    def _number(self, amount: Amount, text: str) -> Decimal | None:
        if _PHONE.fullmatch(text) or (amount.currency and not self._is_money):
            return None
        spelling = spelling_of(amount.digits)
        if spelling in ("point", "comma") and spelling != self._mark:
            raise Refused(
                f"{self.name}: {quoted(text)} is not written with a decimal {self._mark}, as the rest are"
            )
        return number_in(amount.digits, self._mark)

    def _number_among_text(self, text: str) -> Decimal | None:
        """Here 1,234 may be a list, so it takes `--decimal` to make it a number."""
        if _PHONE.fullmatch(text) or not (self._mark_is_given or numeric(text) is not None):
            return None
        return number_in(text, self._mark)


class PlainColumn(Column):
    """A column that a program wrote. Only a plain number is one, so an address or a query stays text."""

    def observe(self, line: int, cell: str) -> None:
        if not cell or self._is_text:
            return
        if _PLAIN.fullmatch(cell):
            self.seen.setdefault("whole", Example(cell, line))
        elif "text" not in self.seen and numeric(cell) is None:
            self.seen["text"] = Example(cell, line)

    def settle(self, given: DecimalMark | None, point_is_usual: bool) -> None:
        other = self.seen.get("text")
        if other and ("whole" in self.seen or number_in(other.text, "point") or _COMMA.fullmatch(other.text)):
            self.notes = [
                f"In {quoted(self.name)}, values such as {other} stay text and add nothing to a sum."
            ]

    def value(self, cell: str) -> Scalar:
        if self._is_text or not _PLAIN.fullmatch(cell):
            return cell or None
        return int(cell) if WHOLE.fullmatch(cell) else Decimal(cell)


def _is_missing_number(text: str) -> bool:
    return text.lower() in MISSING_NUMBER or is_blank_amount(text)
