"""A table of a TOML file, whose values are checked as they are taken."""

import math
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ltpfloq.errors import InputError
from ltpfloq.io import limits, text
from ltpfloq.io.naming import suggestion


@dataclass(frozen=True)
class TomlTable:
    """``place`` is the dotted key of the table, for messages."""

    path: Path
    place: str
    items: dict[str, Any]

    def error(self, key: str, message: str) -> InputError:
        """An error about one key, or with no key about the table."""
        return InputError(f"{self.path}: {self.key(key) or 'the manifest'} {message}")

    def key(self, key: str) -> str:
        """The full name of a key."""
        return f"{self.place}.{key}".strip(".")

    def child(self, key: str, items: dict[str, Any]) -> "TomlTable":
        """A table inside this one."""
        return TomlTable(self.path, self.key(key), items)

    def allow(self, keys: tuple[str, ...], outer: tuple[str, ...] = ()) -> None:
        """Refuse any other key. ``outer`` are keys that belong at the top of the file."""
        for key in self.items:
            if key not in keys:
                hint = "move it above the first [table]" if key in outer else suggestion(key, keys)
                inside = f" in {self.place}" if self.place else ""
                raise InputError(f"{self.path}: unknown key {text.quoted(key)}{inside}; {hint}")

    def number(self, key: str, default: float) -> float:
        """A finite number."""
        return self.as_number(key, self.items[key]) if key in self.items else default

    def as_number(self, key: str, value: Any) -> float:
        """Check a value found under a key. Text is refused: nothing is evaluated."""
        if isinstance(value, bool) or not isinstance(value, int | float):
            hint = " (no quotation marks or formulas)" if isinstance(value, str) else ""
            raise self.error(key, f"must be a number{hint}, not {text.quoted(str(value))}")
        if abs(value) > 1e300 or math.isnan(value):
            raise self.error(key, "must be finite")
        return float(value)

    def numbers(self, key: str) -> list[float] | None:
        """A list of finite numbers, or None if the key is absent."""
        if key not in self.items:
            return None
        return [self.as_number(key, value) for value in self.nonempty_list(key)]

    def nonempty_list(self, key: str, limit: int = limits.MAX_SNAPSHOTS) -> list[Any]:
        """A list of anything."""
        value = self.items[key]
        if not isinstance(value, list) or not value:
            raise self.error(
                key, f"must be a list that is not empty, not {text.quoted(str(value))}"
            )
        limits.require_at_most(len(value), limit, f"{self.path}: the length of {self.key(key)}")
        return value

    def string(self, key: str) -> str | None:
        """Text, or None if the key is absent."""
        value = self.items.get(key)
        if value is not None and not isinstance(value, str):
            raise self.error(key, f"must be text in quotation marks, not {text.quoted(str(value))}")
        return value

    def strings(self, key: str) -> list[str] | None:
        """A list of strings, or None if the key is absent."""
        if key not in self.items:
            return None
        values = [self.items[key]] if isinstance(self.items[key], str) else self.items[key]
        if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
            raise self.error(key, "must be a list of names in quotation marks")
        return values


def read_toml(path: Path) -> TomlTable:
    """Parse a file, in any Unicode encoding and with any line ending."""
    contents = text.read_text(path, limit=limits.MAX_MANIFEST_BYTES)
    lines = contents.split("\n")
    for number, line in enumerate(lines, 1):
        # A code page is harmless in a comment, but would garble the name of a file.
        if text.is_legacy(re.sub(r"#[^\"']*$|^\s*#.*", "", line)):
            raise InputError(f"{path}, line {number} is not UTF-8: save the file as UTF-8")
    try:
        return TomlTable(path, "", tomllib.loads(text.from_legacy(contents)))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else contents.rstrip().rpartition("\n")[2]
        raise InputError(f"{path} is not valid TOML: {error}{_hint(line)}") from error


def _hint(line: str) -> str:
    if "\\" in line:
        return "; write paths with / or between single quotes"
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return "; the line has curly quotation marks, where straight ones belong"
    if re.search("[\u00a0\u2212\u2013]", line):
        return "; the line has a no-break space or a typographic minus sign"
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "; write numbers with a decimal point"
    return f"; the line is {text.quoted(line.strip())}"
