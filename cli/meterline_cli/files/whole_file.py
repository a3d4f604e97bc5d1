"""Writing a file so that it is either whole or as it was."""

import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from meterline.base.errors import Invalid
from meterline_cli.output import data_output


@contextmanager
def whole_csv(path: Path | None) -> Iterator[TextIO]:
    """Without a path, standard output. A file gets a byte-order mark, which Excel needs to read UTF-8."""
    if path and path.is_dir():
        raise Invalid("--output", "is a folder; name a file")
    is_stream = path is None or (path.exists() and not path.is_file())
    with _replacing(path.resolve()) if path and not is_stream else _spooling(path) as target:
        yield target


@contextmanager
def _replacing(path: Path) -> Iterator[TextIO]:
    draft = path.with_name(f".meterline-{secrets.token_hex(8)}.part")
    try:
        target = draft.open("x", encoding="utf-8-sig", newline="")
    except OSError as error:
        raise Invalid("--output", f"cannot write in {path.parent}: {error.strerror}") from None
    try:
        with target:
            if path.exists():
                shutil.copymode(path, draft)
            yield target
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _spooling(path: Path | None) -> Iterator[TextIO]:
    """A pipe or a device cannot be replaced, so it gets nothing until everything is ready."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as spool:
        yield spool
        spool.seek(0)
        with data_output(path) as output:
            for line in spool:
                output.write(line)
