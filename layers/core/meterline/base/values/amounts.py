"""Numbers as people dress them: a currency sign, an accountant's minus, another script's digits. Pure."""

import re
import unicodedata
from typing import NamedTuple

NUMBER_LIKE = re.compile(
    r"[-+\N{MINUS SIGN}]?[.,]?[0-9][0-9.,'\N{RIGHT SINGLE QUOTATION MARK} \xa0\u202f]*(?:[eE][-+]?[0-9]+)?"
)

# Not NFKC, which would also turn the power in a square metre into a digit.
_PUNCTUATION = {
    "\N{FULLWIDTH FULL STOP}": ".",
    "\N{FULLWIDTH COMMA}": ",",
    "\N{FULLWIDTH HYPHEN-MINUS}": "-",
    "\N{FULLWIDTH PLUS SIGN}": "+",
    "\N{FULLWIDTH LEFT PARENTHESIS}": "(",
    "\N{FULLWIDTH RIGHT PARENTHESIS}": ")",
    "\N{FULLWIDTH SOLIDUS}": "/",
    "\N{FULLWIDTH COLON}": ":",
    "\N{IDEOGRAPHIC SPACE}": " ",
    "\N{THIN SPACE}": " ",
    "\N{ARABIC DECIMAL SEPARATOR}": ".",
    "\N{ARABIC THOUSANDS SEPARATOR}": " ",
}
_SIGNS = "".join(chr(code) for code in range(0x10000) if unicodedata.category(chr(code)) == "Sc")
# Letters in front make another currency: R$ is not $.
_CURRENCY = re.compile(rf"\s*((?:[A-Z]{{1,3}}(?=[$¥]))?[{_SIGNS}])\s*")
_BESIDE_DIGITS = "-+\N{MINUS SIGN}()"


class Amount(NamedTuple):
    digits: str
    """In ASCII digits, without the currency, and with the decimal mark and grouping as they were."""
    currency: str


def in_ascii_digits(text: str) -> str:
    if text.isascii():
        return text
    return "".join(_PUNCTUATION.get(each) or str(unicodedata.decimal(each, each)) for each in text)


def with_minus(text: str) -> str:
    """Accountants write -5 as (5) or 5-."""
    bare = text[1:-1] if text.startswith("(") and text.endswith(")") else text.removesuffix("-")
    return f"-{bare}" if bare != text and NUMBER_LIKE.fullmatch(bare) and bare[0].isdigit() else text


def amount_in(text: str) -> Amount | None:
    """None unless the text is a number in some dress, or in none."""
    digits, currency = in_ascii_digits(text), ""
    if ("$" in digits or not digits.isascii()) and (sign := _CURRENCY.search(digits)):
        before, after = digits[: sign.start()], digits[sign.end() :]
        if before.strip(_BESIDE_DIGITS) and after.strip(_BESIDE_DIGITS):
            return None
        digits, currency = before + after, unicodedata.normalize("NFKC", sign[1])
    digits = with_minus(digits)
    return Amount(digits, currency) if NUMBER_LIKE.fullmatch(digits) else None


def is_blank_amount(text: str) -> bool:
    """A spreadsheet's accounting format shows nothing as `$ -`."""
    return text != "-" and "-" in text and _CURRENCY.sub("", text, count=1) == "-"
