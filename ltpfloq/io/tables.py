"""CSV out, in a form that a spreadsheet opens without changing the names in it."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

import numpy as np

from ltpfloq.archive import write_atomically
from ltpfloq.errors import InputError

_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|ober)?"
)
# What a spreadsheet runs as a formula, or turns into a number, a date or a truth value.
_NOT_KEPT = re.compile(
    rf"[\t\r\n']|\s*([=+\-@#\uff1d\uff0b\uff0d\uff20]|[$€£¥(.,]*\d|(true|false)\s*$"
    rf"|{_MONTH}[\s\-/.]*\d)",
    re.IGNORECASE,
)


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would not keep as text."""
    return "'" + text if _NOT_KEPT.match(text) else text


def unguarded(text: str) -> str:
    """Undo `guarded`."""
    return text[1:] if text.startswith("'") and _NOT_KEPT.match(text[1:]) else text


def _cell(value: Any) -> str:
    if isinstance(value, str):
        text = guarded(value)
        # Semicolons and tabs are quoted too, which the csv module does not do: in many
        # countries a spreadsheet splits there, and the rest of the name could be a formula.
        return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinstance(value, complex | np.complexfloating):
        raise InputError("a CSV cell cannot hold a complex number: write its two parts")
    return repr(float(value))


def write_table(
    target: str | os.PathLike[str] | TextIO, header: Sequence[str], rows: Iterable[Iterable[Any]]
) -> None:
    """Write rows of numbers and text under a header, to a file (atomically) or to a stream.

    Numbers keep all their digits. Only the calling rank takes part.
    """
    lines = [",".join(map(_cell, header))]
    for row in rows:
        cells = [_cell(value) for value in row]
        if len(cells) != len(header):
            raise InputError(f"a row has {len(cells)} cells under a header of {len(header)}")
        lines.append(",".join(cells))
    text = "\n".join(lines) + "\n"
    if isinstance(target, str | os.PathLike):
        # Without the byte-order mark, Excel reads UTF-8 as the local code page.
        encoding = "utf-8" if text.isascii() else "utf-8-sig"
        with write_atomically(target) as temporary:
            temporary.write_bytes(text.encode(encoding, "replace"))
    else:
        target.write(text)
