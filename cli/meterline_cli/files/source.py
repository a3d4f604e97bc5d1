"""A file as text, whatever it is packed or encoded in."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from meterline.base.errors import Invalid, quoted

MAX_LINE = 1024 * 1024
_CHUNK = 256 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# Bytes that mean the same in the Western and the Central European Windows code page, standing as
# they do in those languages: an accented letter or two within a word, or a sign that is not inside one.
_LETTERS = bytes(b for b in range(0xC0, 0x100) if bytes([b]).decode("cp1252") == bytes([b]).decode("cp1250"))
_SIGNS = b"\x80\x85\x91\x93\x94\x96\x97\xa0\xa7\xa9\xae\xb0\xb7"
_PLAINLY_WINDOWS = re.compile(
    b"(?<=[A-Za-z])[%(l)b]{1,2}|[%(l)b\xb5]{1,2}(?=[A-Za-z])|\x92|(?<![A-Za-z])[%(s)b]|[%(s)b](?![A-Za-z])"
    % {b"l": _LETTERS, b"s": _SIGNS}
)


class Source:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path = path
        self.size = path.stat().st_size
        self.position = 0
        """How far the pass under way has read, in bytes of the file."""
        self.notes: list[str] = []
        self._encoding = self._detect(encoding)

    @contextmanager
    def _bytes(self) -> Iterator[tuple[BinaryIO, BinaryIO]]:
        """The file, and its content."""
        with self._path.open("rb") as file:
            try:
                yield (
                    file,
                    cast(BinaryIO, gzip.GzipFile(fileobj=file)) if file.peek(2)[:2] == b"\x1f\x8b" else file,
                )
            except (EOFError, zlib.error, gzip.BadGzipFile):
                raise Invalid("", "The gzip file is damaged or cut short; pack or copy it again") from None

    def lines(self) -> Iterator[str]:
        """With their line ends, of whichever kind."""
        for number, line in self._pieces():
            if len(line) > MAX_LINE:
                raise Invalid("", f"Line {number} is longer than 1 MiB; give each event its own line")
            # Files that were joined hold marks in the middle, and DOS ends a file with Ctrl-Z.
            yield line.lstrip("\ufeff").removesuffix("\x1a")

    def chunks(self) -> Iterator[str]:
        """For a form whose lines may be of any length. Every line end is a line feed."""
        number = 0
        with self._bytes() as (file, content):
            text = io.TextIOWrapper(content, self._encoding)
            try:
                while chunk := text.read(_CHUNK):
                    number += chunk.count("\n")
                    self.position = file.tell()
                    yield chunk
            except UnicodeError:
                raise self._undecodable(number) from None

    def _pieces(self) -> Iterator[tuple[int, str]]:
        """Lines with their numbers. One that is too long comes in several pieces."""
        number = 1
        with self._bytes() as (file, content):
            text = io.TextIOWrapper(content, self._encoding, newline="")
            try:
                while piece := text.readline(MAX_LINE + 1):
                    self.position = file.tell()
                    yield number, piece
                    number += piece.endswith(("\n", "\r"))
            except UnicodeError:
                raise self._undecodable(number - 1) from None

    def _undecodable(self, line: int) -> Invalid:
        cause = f"The file is not {self._encoding} after line {line}"
        return Invalid("", f"{cause}; pass --encoding, or save it as UTF-8")

    def _detect(self, given: str | None) -> str:
        with self._bytes() as (_, content):
            start = content.read(4096)
        if start.startswith(_WORKBOOKS):
            raise Invalid("", "This is a workbook or a zip archive; save the sheet as CSV")
        for mark, name in _MARKS:
            if start.startswith(mark):
                return name
        if given:
            try:
                io.TextIOWrapper(io.BytesIO(), given)
            except LookupError:
                raise Invalid("--encoding", f"{quoted(given)} is not known; try cp1252 or utf-8") from None
            return given
        for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > len(high_bytes) // 3:
                return name
        return self._code_page()

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self._bytes() as (_, content):
            try:
                while data := content.read(_CHUNK):
                    decoder.decode(data)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                return False
        return True

    def _code_page(self) -> str:
        """UTF-8 if it is that. A file does not name its code page, so one is taken only if it is plain."""
        if self._is_utf8():
            return "utf-8"
        has_utf8, doubt = False, None
        self._encoding = "latin-1"
        for number, line in self._pieces():
            if line.isascii():
                continue
            data = line.encode("latin-1")
            try:
                data.decode()
                has_utf8 = True
            except UnicodeDecodeError:
                if not (doubt or _PLAINLY_WINDOWS.sub(b"", data).isascii()):
                    doubt = number, re.findall(rb"[\w\x80-\xff]{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", data)
        if has_utf8 and not doubt:
            raise Invalid(
                "", "The file mixes UTF-8 with another encoding; pass --encoding, or save it as UTF-8"
            )
        if doubt:
            word = b" ".join(doubt[1][:3])
            readings = ", ".join(
                f"{name} ({word.decode(name, 'replace')})" for name in ("cp1252", "cp1250", "cp1251")
            )
            raise Invalid(
                "",
                f"Line {doubt[0]} is not UTF-8, and its code page is ambiguous; pass --encoding: {readings}",
            )
        self.notes.append(
            "The file is not UTF-8, and is read as Windows-1252. --encoding names another code page."
        )
        return "cp1252"
