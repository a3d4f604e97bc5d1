"""Finding email addresses, card numbers and IBANs in a record's text. Pure.

Every pattern is bounded, so the time is linear in the text. Where a number could as well be an id or
a measurement, it is left alone: masking a metered value would change a total.
"""

import re
from collections.abc import Iterator
from typing import Any

from meterline.base.auth import PersonalData
from meterline.base.errors import Invalid
from meterline.metering.events import Record

_EMAIL = re.compile(r"[\w.%+'-]{1,64}@(?:[\w-]{1,63}\.){1,8}[^\W\d_]{2,24}")

# A look-ahead, so that candidates may overlap. Issuers' numbers begin with 2 to 6.
_CARD = re.compile(
    r"(?<![0-9A-Za-z])(?<![0-9][.,])(?=([2-6][0-9]{12,18}|[2-6][0-9]{3}(?:[ \xa0-][0-9]{1,6}){2,4}))"
)
_ENDS_NUMBER = re.compile(r"(?![0-9A-Za-z]|[.,][0-9])")

_IBAN = re.compile(r"(?<![0-9A-Za-z])[A-Za-z]{2}[0-9]{2}")
_IBAN_COUNTRIES = {
    15: "NO",
    16: "BE",
    18: "DK FI FK FO GL NL SD",
    19: "MK SI",
    20: "AT BA EE KZ LT LU MN XK",
    21: "CH HR LI LV",
    22: "BG BH CR DE GB GE IE ME RS VA",
    23: "AE GI IL IQ OM SO TL",
    24: "AD CZ ES MD PK RO SA SE SK TN VG",
    25: "LY PT ST",
    26: "IS TR",
    27: "BI DJ FR GR IT MC MR SM",
    28: "AL AZ BY CY DO GT HN HU LB NI PL SV",
    29: "BR EG PS QA UA",
    30: "JO KW MU YE",
    31: "MT SC",
    32: "LC",
    33: "RU",
}
_IBAN_LENGTHS = {code: length for length, codes in _IBAN_COUNTRIES.items() for code in codes.split()}

_NAMES = {"email": "an email address", "iban": "an IBAN", "card": "a card number"}


def screened(record: Record, policy: PersonalData) -> Record:
    """The record as it may be stored. Its id is never touched, as that is the event's identity."""
    if policy == "off":
        return record
    if policy == "mask":
        return {name: value if name == "id" else masked(value) for name, value in record.items()}
    for name, value in record.items():
        for text in value if isinstance(value, list) else [value]:
            if name != "id" and isinstance(text, str) and (found := _findings(text)):
                raise Invalid(
                    f"record.{name}", f"holds {_NAMES[found[0][2]]}, which this workspace refuses; remove it"
                )
    return record


def masked(value: Any) -> Any:
    if isinstance(value, list):
        return [masked(each) for each in value]
    if isinstance(value, dict):
        return {name: masked(each) for name, each in value.items()}
    if not isinstance(value, str):
        return value
    parts, done = [], 0
    for start, end, kind in _findings(value):
        if start >= done:
            parts += [value[done:start], f"[{kind}]"]
        done = max(done, end)
    return "".join([*parts, value[done:]])


def _findings(text: str) -> list[tuple[int, int, str]]:
    return sorted([*_emails(text), *_ibans(text), *_cards(text)], key=lambda found: (found[0], -found[1]))


def _emails(text: str) -> Iterator[tuple[int, int, str]]:
    for found in _EMAIL.finditer(text) if "@" in text else ():
        yield found.start(), found.end(), "email"


def _cards(text: str) -> Iterator[tuple[int, int, str]]:
    for found in _CARD.finditer(text):
        digits = ""
        for part in re.finditer(r"[0-9]+", found[1]):
            digits, end = digits + part[0], found.start() + part.end()
            if 13 <= len(digits) <= 19 and _ENDS_NUMBER.match(text, end) and _passes_luhn(digits):
                yield found.start(), end, "card"
            if len(part[0]) < 4:  # only a last group is short; otherwise this is a date or the like
                break


def _passes_luhn(digits: str) -> bool:
    doubled = (int(digit) * (1 + place % 2) for place, digit in enumerate(reversed(digits)))
    return sum(each - 9 if each > 9 else each for each in doubled) % 10 == 0


def _ibans(text: str) -> Iterator[tuple[int, int, str]]:
    for found in _IBAN.finditer(text):
        if length := _IBAN_LENGTHS.get(found[0][:2].upper()):
            pattern = re.compile(rf"(?:[ \xa0-]?[0-9A-Za-z]){{{length - 4}}}(?![0-9A-Za-z])")
            if rest := pattern.match(text, found.end()):
                number = "".join(str(int(each, 36)) for each in rest[0] + found[0] if each.isalnum())
                if int(number) % 97 == 1:
                    yield found.start(), rest.end(), "iban"
