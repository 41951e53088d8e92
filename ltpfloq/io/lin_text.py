"""The lines of a FAST or OpenFAST ``.lin`` file."""

import re
from pathlib import Path

from ltpfloq.errors import InputError
from ltpfloq.io import text


class LinText:
    """The lines that are not blank, with runs of blanks made one space."""

    def __init__(self, path: Path) -> None:
        self.path = path
        contents = text.from_legacy(text.read_text(path))
        numbered = enumerate(contents.split("\n"), 1)
        kept = [(number, " ".join(line.split())) for number, line in numbered if line.strip()]
        self._numbers = [number for number, _ in kept]
        self.lines = [line for _, line in kept]
        if len(kept) > 2 and not contents[-1].isspace():
            *earlier, last = " ".join(self.lines[-2:]).split()
            earlier = [word for word in earlier if text.parse_number(word) is not None]
            if text.is_cut_short(last, earlier):
                raise InputError(f"{self.where(len(kept) - 1)}: truncated inside the last number")

    def where(self, index: int) -> str:
        """The file and line, for a message."""
        return f"{self.path}, line {self._numbers[index]}"

    def line(self, index: int, what: str) -> str:
        """A line that must exist, being part of ``what``."""
        if index >= len(self.lines):
            raise InputError(f"{self.where(-1)}: the file is truncated in {what}")
        return self.lines[index]

    def find(self, pattern: str) -> int | None:
        """The index of the first line that starts with a pattern."""
        return next((j for j, line in enumerate(self.lines) if re.match(pattern, line)), None)

    def number(self, label: str, default: float | None = None) -> float:
        """The number after a label in the heading."""
        index = self.find(label)
        if index is None:
            if default is None:
                name = label.split("\\")[0].rstrip(",: ")
                raise InputError(f"{self.path} is truncated or damaged: it has no line '{name}'")
            return default
        words = re.sub(label, "", self.lines[index], count=1).split()
        return text.number_at(words[0] if words else "", self.where(index))

    def count(self, label: str, default: int | None = None) -> int:
        """A count in the heading, which cannot exceed the number of lines."""
        value = self.number(label, default)
        if value != int(value) or not 0 <= value <= len(self.lines):
            raise InputError(
                f"{self.where(self.find(label) or 0)}: claims {value:g}, which the file cannot "
                "hold: it is truncated or damaged"
            )
        return int(value)

    def row(self, words: list[str], index: int, width: int, what: str) -> list[float]:
        """The numbers of a row of ``what``."""
        where = self.where(index)
        values = [text.number_at(word, where) for word in words]
        if len(values) != width:
            cut = "; the file is truncated" if index == len(self.lines) - 1 else ""
            raise InputError(f"{where}: a row of {what} has {len(values)} of {width} numbers{cut}")
        return values
