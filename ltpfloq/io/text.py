"""Text as editors, spreadsheets and Fortran programs write it. All text is decoded here."""

import codecs
import gzip
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from ltpfloq.errors import InputError, LTPError
from ltpfloq.io.limits import MAX_TEXT_BYTES

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes D for double precision, and drops the letter before a three-digit exponent.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdD]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII
)
_UNDECODED = re.compile("[\udc80-\udcff]")
INVISIBLE = "\ufeff\u200b\x1a"


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an InputError that names the file."""
    try:
        yield
    except LTPError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} claims more than the memory can hold") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is truncated, damaged or not {form}: {cause}") from error


def require_file(path: Path) -> None:
    """Refuse anything but a regular file that holds something."""
    with reading(path, "a file"):
        if not path.exists():
            raise InputError(f"cannot read {path}: no such file")
        if not path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty")


def is_gzipped(path: Path) -> bool:
    """Whether the file starts with gzip's signature."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, through gzip if it is compressed."""
    return cast("IO[bytes]", gzip.open(path, "rb")) if is_gzipped(path) else path.open("rb")


def marked_encoding(start: bytes) -> str:
    """The encoding that a file's first bytes show, and UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    pairs = len(start) // 2
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if 2 * odd > pairs and 4 * even < odd:
        return "utf-16-le"
    if 2 * even > pairs and 4 * odd < even:
        return "utf-16-be"
    return "utf-8-sig"


def open_text(path: Path, encoding: str | None = None) -> IO[str]:
    """Open text with any line ending. Bytes that do not decode are kept, for `is_legacy`."""
    if encoding is None:
        with open_bytes(path) as file:
            encoding = marked_encoding(file.read(256))
    return io.TextIOWrapper(open_bytes(path), encoding=encoding, errors="surrogateescape")


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_TEXT_BYTES) -> str:
    """A whole text file, without its invisible marks."""
    require_file(path)
    too_long = InputError(f"{path} is longer than the limit of {limit} bytes for such a file")
    if path.stat().st_size > limit:
        raise too_long
    pieces: list[str] = []
    length = 0
    with reading(path, "text"), open_text(path, encoding) as file:
        while piece := file.read(2**20):
            pieces.append(piece)
            length += len(piece)
            if length > limit:
                raise too_long
            if "\0" in piece:
                raise InputError(f"{path} is not a text file, or is damaged: it holds null bytes")
    return without_invisible("".join(pieces))


def without_invisible(text: str) -> str:
    """Drop byte-order marks, zero-width spaces and the end-of-file mark of DOS."""
    for mark in INVISIBLE:
        text = text.replace(mark, "")
    return text


def is_legacy(text: str) -> bool:
    """Whether the text holds bytes of a code page rather than of UTF-8."""
    return _UNDECODED.search(text) is not None


def from_legacy(text: str) -> str:
    """Read the bytes that were not UTF-8 as Windows-1252."""
    return _UNDECODED.sub(
        lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace"), text
    )


def parse_number(word: str) -> float | None:
    """The finite number that a word spells, in C's or Fortran's way, or None."""
    try:
        value = float(word)
    except ValueError:
        match = _NUMBER.fullmatch(word.replace("\u2212", "-"))
        if match is None:
            return None
        value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    return value if math.isfinite(value) and "_" not in word else None


def number_at(word: str, where: str) -> float:
    """The number that a word spells, or an InputError that says ``where`` it stands."""
    value = parse_number(word)
    if value is not None:
        return value
    hint = ""
    if "**" in word:
        hint = ": it overflowed its field, so write the file again with a wider format"
    elif parse_number(word.replace(",", ".")) is not None:
        hint = ": this format takes a decimal point and no commas"
    raise InputError(f"{where}: {quoted(word)} is not a finite number{hint}")


def quoted(text: str) -> str:
    """A short, printable quotation for a message."""
    text = from_legacy(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def is_cut_short(last: str, earlier: Sequence[str]) -> bool:
    """Whether ``last`` is only the beginning of the one exponent format of ``earlier`` numbers.

    A file cut inside its last number still has the right count of numbers.
    """

    def form(word: str) -> str:
        return re.sub(r"\d", "0", word.lstrip("+-").lower().replace("d", "e").replace("-", "+"))

    forms = {form(word) for word in earlier}
    if len(forms) != 1 or "e" not in (usual := forms.pop()):
        return False
    return form(last) != usual and usual.startswith(form(last))
