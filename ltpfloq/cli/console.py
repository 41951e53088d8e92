"""Results on standard output and everything else on standard error, each from rank 0 alone."""

import io
import json
import logging
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np

from ltpfloq.cli.spelling import in_terms_of_options
from ltpfloq.system.team import Team


class Console(logging.Handler):
    """The two streams of a command. As a handler, it shows the library's log as progress."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self.team = team
        self.results: TextIO = sys.stdout if team.rank == 0 else io.StringIO()
        self.warnings: list[str] = []
        self._started = time.monotonic()

    def say(self, text: str) -> None:
        """Print a result."""
        encoding = getattr(self.results, "encoding", None) or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), file=self.results, flush=True)

    def note(self, text: str) -> None:
        """Print one line that is no result."""
        if self.team.rank == 0:
            print(" ".join(text.splitlines()), file=sys.stderr, flush=True)

    def progress(self, text: str) -> None:
        logging.getLogger("ltpfloq").info(text)

    def json(self, record: Mapping[str, Any]) -> str:
        """One JSON object. It carries the warnings, since a script rarely reads standard error."""
        return json.dumps(_plain({**record, "warnings": self.warnings}), allow_nan=False)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        else:
            text = in_terms_of_options(record.getMessage())
            self.note(f"[{time.monotonic() - self._started:6.1f} s] {text}")

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning once, and keep it for the JSON."""
        text = in_terms_of_options(str(message))
        if text not in self.warnings:
            self.warnings.append(text)
            self.note(f"warning: {text}")

    @contextmanager
    def reporting(self, quiet: bool) -> Iterator[None]:
        """Show progress, and show warnings as plain lines."""
        log = logging.getLogger("ltpfloq")
        level = log.level
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        log.addHandler(self)
        try:
            with warnings.catch_warnings():
                # A filter that raised or hid these on some ranks only would part the ranks.
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = self.warn
                yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)

    def keep_stdout_for_results(self) -> None:
        """Send what PETSc prints, up to the end of the process, to standard error."""
        if self.team.rank == 0:
            self.results = os.fdopen(os.dup(1), "w", closefd=False)
        os.dup2(2, 1)


def _plain(value: Any) -> Any:
    """JSON has no complex numbers, NaN or infinity: they become [re, im] and null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def aligned(rows: Sequence[Sequence[str]], left: int = 0) -> str:
    """Rows of cells as columns: the first `left` of them flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if j < left else cell.rjust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
