"""Reading an expression into a tree, and spelling a tree in one way. Pure.

Python's parser gives the structure, from a copy in which every name, number and text is blanked out. So none
of its rules for those applies: a property may be called `from`, and a number is never a float.
"""

import ast
import json
import re
from dataclasses import dataclass
from decimal import Decimal

from meterline.base.errors import Refused, quoted
from meterline.base.values.fields import identifier
from meterline.base.values.numbers import MAX_DIGITS, numeric, plain

MAX_LENGTH = 500
MAX_DEPTH = 50

_ANY = MAX_LENGTH
_ARGUMENTS = {
    "abs": (1, 1),
    "ceil": (1, 1),
    "coalesce": (2, _ANY),
    "floor": (1, 1),
    "max": (2, _ANY),
    "min": (2, _ANY),
    "prop": (1, 1),
    "round": (1, 2),
    "seconds": (2, 2),
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_IN_ANY_ORDER = ("+", "*", "max", "min")

_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""(?P<word>{_NAME}|[0-9.][\w.]*(?:(?<=[eE])[+-][0-9]+)?|"(?:[^"\\]|\\.)*"|'[^']*')"""
    r"|(?P<sign>[-+*/(),])|(?P<space>\s)"
)


@dataclass(frozen=True)
class Property:
    name: str


@dataclass(frozen=True)
class Call:
    function: str
    """Its name, an operator, or `negate`."""
    arguments: tuple["Node", ...]


Node = Decimal | Property | Call


def parse(text: str) -> Node:
    blanked = _blanked(text)
    indent = len(blanked) - len(blanked.lstrip())
    try:
        tree = ast.parse(blanked[indent:], mode="eval")
    except SyntaxError as error:
        position = indent + error.offset - 1 if error.offset else len(text)
        raise _refusal(min(position, len(text)), "a value, an operator or a bracket is missing") from None
    except (RecursionError, MemoryError):
        raise _refusal(0, f"is nested more than {MAX_DEPTH} deep") from None
    return _Reader(text, indent).node(tree.body, 0)


def spelling(node: Node) -> str:
    """The same for trees that differ only in the order of what is added, multiplied or compared."""
    if isinstance(node, Decimal):
        return plain(node)
    if isinstance(node, Property):
        is_plain = re.fullmatch(_NAME, node.name)
        return node.name if is_plain else f"prop({json.dumps(node.name, ensure_ascii=False)})"
    parts = [spelling(each) for each in node.arguments]
    if node.function in _IN_ANY_ORDER:
        parts.sort()
    if node.function == "negate":
        return f"(-{parts[0]})"
    if node.function in _ARGUMENTS:
        return f"{node.function}({','.join(parts)})"
    return f"({node.function.join(parts)})"


def _refusal(position: int, cause: str) -> Refused:
    return Refused(f"at position {position + 1}: {cause}")


def _blanked(text: str) -> str:
    blanked = ""
    while len(blanked) < len(text):
        if not (token := _TOKEN.match(text, len(blanked))):
            fix = 'write a name with other characters as prop("any name")'
            raise _refusal(len(blanked), f"{quoted(text[len(blanked)])} is not expected; {fix}")
        # Two words side by side must not become one.
        if token["word"] and blanked.endswith("_"):
            raise _refusal(len(blanked), "an operator is missing")
        blanked += "_" * len(token[0]) if token["word"] else token["sign"] or " "
    return blanked


@dataclass(frozen=True)
class _Reader:
    text: str
    indent: int

    def node(self, found: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._refusal(found, f"is nested more than {MAX_DEPTH} deep")
        match found:
            case ast.Name():
                return self._value(found)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self.node(left, depth + 1), self.node(right, depth + 1)
                return Call(_OPERATORS[type(operator)], operands)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self.node(operand, depth + 1)
                return inner.copy_negate() if isinstance(inner, Decimal) else Call("negate", (inner,))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.node(operand, depth + 1)
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(function, arguments, depth)
        raise self._refusal(found, "only + - * /, brackets, numbers, properties and functions are allowed")

    def _value(self, found: ast.expr) -> Node:
        word = self._word(found)
        if word[0] in "\"'":
            raise self._refusal(found, 'a text is allowed only in prop("any name")')
        if word[0] not in "0123456789.":
            return self._property(found, word)
        if (number := numeric(word)) is None:
            cause = f"is not a number of up to {MAX_DIGITS} digits, from 1e-40 to 1e40"
            raise self._refusal(found, f"{quoted(word)} {cause}")
        return number

    def _call(self, function: ast.Name, given: list[ast.expr], depth: int) -> Node:
        if (name := self._word(function)) not in _ARGUMENTS:
            raise self._refusal(function, f"{quoted(name)} is not one of {', '.join(_ARGUMENTS)}")
        least, most = _ARGUMENTS[name]
        if not least <= len(given) <= most:
            number = least if least == most else f"{least} or {'more' if most == _ANY else most}"
            raise self._refusal(function, f"{name} takes {number} argument{'s' * (most > 1)}")
        if name == "prop":
            return self._named(given[0])
        arguments = tuple(self.node(each, depth + 1) for each in given)
        if name == "round":
            places = arguments[1] if len(arguments) > 1 else Decimal(0)
            if not (isinstance(places, Decimal) and abs(places) <= MAX_DIGITS and places == int(places)):
                raise self._refusal(given[1], f"must be a whole number from -{MAX_DIGITS} to {MAX_DIGITS}")
            arguments = arguments[0], places
        return Call(name, arguments)

    def _named(self, found: ast.expr) -> Property:
        word = self._word(found)
        if not isinstance(found, ast.Name) or word[0] not in "\"'":
            raise self._refusal(found, "prop takes a name in quotes")
        try:
            name = json.loads(word, strict=False) if word[0] == '"' else word[1:-1]
        except ValueError:
            raise self._refusal(found, "holds a backslash that is not an escape of JSON") from None
        return self._property(found, name)

    def _property(self, found: ast.expr, name: str) -> Property:
        try:
            return Property(identifier(name))
        except Refused as error:
            raise self._refusal(found, f"the name {error}") from None

    def _word(self, found: ast.expr) -> str:
        return self.text[self.indent + found.col_offset : self.indent + (found.end_col_offset or 0)]

    def _refusal(self, found: ast.expr, cause: str) -> Refused:
        return _refusal(self.indent + found.col_offset, cause)
