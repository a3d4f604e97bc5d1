"""JSON's values as YAML that reads back the same, here and in tools that follow YAML 1.1."""

import sys
from collections.abc import Mapping
from decimal import Decimal
from textwrap import indent

import yaml

from meterline.base.values.numbers import numeric, plain
from meterline_cli.catalog.yaml_reading import unquoted

_TAG = "tag:yaml.org,2002:"


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        """A list is indented under its field."""
        super().increase_indent(flow, False)

    def serialize(self, node: yaml.Node) -> None:
        """Only what lies inside an entry may go on one line."""
        if isinstance(node, yaml.MappingNode):
            node.flow_style = False
        super().serialize(node)


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    is_plain = text.isprintable() and unquoted(text) == text and numeric(text) is None
    return dumper.represent_scalar(f"{_TAG}str", text, None if is_plain else '"')


def _number(dumper: _Dumper, number: Decimal) -> yaml.Node:
    text = plain(number)
    return dumper.represent_scalar(_TAG + ("float" if "." in text else "int"), text)


_Dumper.add_representer(str, _text)
_Dumper.add_representer(Decimal, _number)


def entry_lines(fields: Mapping[str, object]) -> list[str]:
    """As a member of a list at the top of the file."""
    text = yaml.dump(
        fields,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
        width=sys.maxsize,
    )
    return ("  - " + indent(text, "    ")[4:]).splitlines()
