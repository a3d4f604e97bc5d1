"""Reading one CSV column's values. How its numbers are written is settled from the whole column first."""

import re
from decimal import Decimal

from meterline.errors import Invalid, Refused, quoted
from meterline.values.fields import Scalar
from meterline.values.numbers import numeric
from meterline_cli.files.cells import (
    BOOLEANS,
    MISSING,
    MISSING_NUMBER,
    NUMBER_LIKE,
    array_in,
    unescaped,
    with_minus,
)
from meterline_cli.files.options import DecimalMark

_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,37})")
_LEADING_ZERO = re.compile(r"0[0-9]+")
_SPACES = " \xa0\u202f'\N{RIGHT SINGLE QUOTATION MARK}"
_DECORATED = re.compile(r"[-(]?(?:[$€£¥] ?-?[0-9][0-9., \xa0]*|[0-9][0-9., \xa0]*[$€£¥%)-])\)?")


def _form(mark: str, groups: str) -> re.Pattern[str]:
    # A bare exponent, as in 12E45, is more often part of an id, so it needs a fraction or a sign.
    grouped = "|".join(rf"(?:[{each}][0-9]{{3}})+" for each in groups + _SPACES)
    whole = rf"0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:{grouped})"
    fractional = rf"(?:{whole})?[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"[-+\N{{MINUS SIGN}}]?(?:{fractional}|(?:{whole})(?:[eE][-+][0-9]+)?)")


_FORMS: dict[DecimalMark, re.Pattern[str]] = {"point": _form(".", ","), "comma": _form(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("\N{MINUS SIGN}", "-", f",{_SPACES}"),
    "comma": str.maketrans("\N{MINUS SIGN},", "-.", f".{_SPACES}"),
}


class Column:
    def __init__(self, name: str, is_text: bool) -> None:
        self.name = name
        self._is_text = is_text
        self._mark: DecimalMark = "point"
        self._numbers = self._others = 0
        self.seen: dict[str, str] = {}
        """For each way of writing a number, the first place where it occurs."""

    def observe(self, line: int, cell: str) -> None:
        text = cell.strip()
        if _WHOLE.fullmatch(text):
            kind = "whole"
        elif text.lower() in MISSING or text.lower() in MISSING_NUMBER or unescaped(cell) is not None:
            return
        else:
            kind = _kind_of(with_minus(text))
            if with_minus(text) != text and kind != "padded":
                # Alone, (1) may as well be a footnote. It is a number only among numbers.
                self.seen.setdefault("accounting", f"{quoted(text)} at line {line}")
                self.seen.setdefault(kind, self.seen["accounting"])
                return
        if kind in ("text", "padded", "decorated"):
            self._others += 1
        else:
            self._numbers += 1
        if kind not in self.seen:
            self.seen[kind] = f"{quoted(text)} at line {line}"

    @property
    def is_numeric(self) -> bool:
        return not self._is_text and self._numbers > 0 and self._numbers >= self._others

    def settle(self, given: DecimalMark | None, point_is_usual: bool) -> None:
        seen = self.seen
        self._mark = given or ("comma" if "comma" in seen and self.is_numeric else "point")
        if given or not self.is_numeric:
            return
        fix = "pass --decimal point or --decimal comma, or name it in --text-columns if it is no number"
        if "point" in seen and "comma" in seen:
            raise Invalid(
                "", f"The column {quoted(self.name)} has both {seen['point']} and {seen['comma']}; {fix}"
            )
        if "point" in seen or "comma" in seen:
            return
        doubts = ["1,234", *([] if point_is_usual else ["1.234"]), *([] if "whole" in seen else ["grouped"])]
        for doubt in (each for each in doubts if each in seen):
            raise Invalid("", f"In the column {quoted(self.name)}, {seen[doubt]} is ambiguous; {fix}")
        if "grouped" in seen and "1.234" in seen:
            raise Invalid("", f"In the column {quoted(self.name)}, {seen['grouped']} is ambiguous; {fix}")

    @property
    def warning(self) -> str | None:
        odd = self.seen.get("decorated") or self.seen.get("text" if self.is_numeric else "accounting")
        if self._is_text or not odd:
            return None
        return f"In {quoted(self.name)}, values such as {odd} stay text and add nothing to a sum."

    def value(self, cell: str) -> Scalar | list[Scalar]:
        """None for a missing value."""
        if (marked := unescaped(cell)) is not None:
            return marked
        text = cell.strip()
        lower = text.lower()
        if lower in MISSING or (lower in MISSING_NUMBER and self.is_numeric):
            return None
        if self._is_text:
            return text
        if _WHOLE.fullmatch(text):
            # Beside 007, 123 is an identifier too. As text it still counts in a sum.
            return text if "padded" in self.seen else int(text)
        if NUMBER_LIKE.fullmatch(signed := with_minus(text) if self.is_numeric else text):
            return self._number(signed)
        return BOOLEANS[lower] if lower in BOOLEANS else text if (array := array_in(text)) is None else array

    def _number(self, text: str) -> Decimal | str:
        if _FORMS[self._mark].fullmatch(text) and not re.fullmatch(r"\+[0-9]+", text):
            spelt = text.translate(_TO_PLAIN[self._mark])
            if (self.is_numeric or spelt == text) and (number := numeric(spelt)) is not None:
                return number
        elif self.is_numeric and _kind_of(text) in ("point", "comma"):
            raise Refused(
                f"{self.name}: {quoted(text)} is not written with a decimal {self._mark}, as the rest are"
            )
        return text


def _kind_of(text: str) -> str:
    point, comma = (form.fullmatch(text) for form in _FORMS.values())
    if not (point or comma):
        return (
            "padded"
            if _LEADING_ZERO.fullmatch(text)
            else "decorated"
            if _DECORATED.fullmatch(text)
            else "text"
        )
    if point and comma:
        return (
            "1,234"
            if "," in text
            else "1.234"
            if "." in text
            else "grouped"
            if set(text) & set(_SPACES)
            else "whole"
        )
    # 192.168.100.200 could be a number with grouping points, but is no proof of it.
    return "point" if point else "comma" if "," in text else "grouped"
