"""Telling which form a file has, from how it starts."""

import re
from itertools import islice

from meterline.base.errors import Invalid, quoted
from meterline_cli.files.delimited import Delimited, find_delimiter, find_header, widest_row
from meterline_cli.files.json_rows import JsonArray, JsonLines
from meterline_cli.files.options import Options
from meterline_cli.files.rows import HEADER_WITHIN, Rows, has_columns
from meterline_cli.files.source import Source
from meterline_cli.files.w3c_log import W3cLog, fields_in

_NAMED_ALREADY = "is for CSV without a header row, and this file names its own columns"


def open_rows(source: Source, options: Options) -> Rows:
    start = next(filter(None, (chunk.lstrip("\ufeff").lstrip() for chunk in source.chunks())), "")
    if not start.strip("\ufeff\x1a \t\n"):
        raise Invalid("", "The file is empty")
    if options.header and re.match(r'\[?\s*\{\s*"', start):
        raise Invalid("--header", _NAMED_ALREADY)
    if not options.header and (rows := _json(source, start)):
        return rows
    return _text(source, options, list(islice(source.lines(), HEADER_WITHIN)))


def _json(source: Source, start: str) -> Rows | None:
    if re.match(r"\[\s*[{\]\n]", start):
        return JsonArray(source)
    if re.match(r"\{[ \t]*\n", start):
        fix = "give an array of events, as `jq .data` takes one out, or one event on each line"
        raise Invalid("", f"This is a single JSON object; {fix}")
    return JsonLines(source) if start.startswith("{") else None


def _text(source: Source, options: Options, lines: list[str]) -> Rows:
    logged = [fields for line in lines if (fields := fields_in(line))]
    in_log = options.timestamp_column or W3cLog.timestamp_column
    if options.header:
        if logged:
            raise Invalid("--header", _NAMED_ALREADY)
        return Delimited(source, find_delimiter(lines, len(options.header)), header=options.header)
    if any(has_columns(fields, in_log) for fields in logged):
        return W3cLog(source)
    wanted = options.timestamp_column or Delimited.timestamp_column
    if found := find_header(lines, wanted):
        return Delimited(source, *found)
    if logged:
        return W3cLog(source)  # its rows say which column they lack
    if any(re.match(r'\[?\s*\{\s*("|$)', line) for line in lines):
        raise Invalid("", "This looks like JSON, but its first line is no JSON object; remove that line")
    seen = ", ".join(quoted(name.strip()) for name in widest_row(lines)[:50])
    raise Invalid(
        "",
        f"No column is called {quoted(wanted)}; pass --timestamp-column with one of: {seen}. "
        "If the file has no header row, name its columns with --header",
    )
