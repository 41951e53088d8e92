"""Input signals from CSV files."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ltpfloq.errors import InputError
from ltpfloq.io.csv_table import Table, read_table
from ltpfloq.io.sources import as_path
from ltpfloq.system.team import Team

_TIME = re.compile(r"(t|time|times|zeit|temps|tiempo)([\s_]*[(\[/].*|[\s_]+(m?s|sec))?", re.I)


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples of some channels, and a function of time that joins them by straight lines.

    Attributes:
        times: (samples,), increasing but not necessarily even.
        values: (samples, channels).
        names: The channels' names, or None if the file has no header.
    """

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    names: tuple[str, ...] | None

    def __call__(self, t: ArrayLike) -> NDArray[np.float64]:
        """The channels at ``t``, on a last axis. A time outside the file is an error."""
        at = np.asarray(t, dtype=float)
        first, last = self.times[0], self.times[-1]
        slack = 1e-9 * (last - first)
        outside = ~((at >= first - slack) & (at <= last + slack))
        if outside.any():
            raise InputError(
                f"the signal covers t = {first:g} to {last:g}, but t = {at[outside][0]:g} is needed"
            )
        after = np.clip(np.searchsorted(self.times, at), 1, len(self.times) - 1)
        share = (at - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        share = np.asarray(share)[..., None]
        return np.asarray((1 - share) * self.values[after - 1] + share * self.values[after])


def read_signal(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    comm: Any = None,
) -> Signal:
    """Read an input signal from a CSV file: a column of times and a column for each channel.

    Args:
        path: The file.
        decimal: "." or ",", for a file whose numbers do not show which it is.
        encoding: For a file in a legacy code page.
        comm: The ranks that call this together; the first one reads.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except (LookupError, TypeError):
            raise InputError(f"encoding must name a text encoding, not {encoding!r}") from None
    file = as_path(path)
    return Team.of(comm).on_root(lambda: _signal(read_table(file, decimal, encoding), file))


def _signal(table: Table, path: Path) -> Signal:
    columns = list(range(table.values.shape[1]))
    header = table.header
    if header and not header[0] and len(columns) > 2 and np.all(np.diff(table.values[:, 0]) == 1):
        columns.pop(0)  # the unnamed row numbers that pandas and R write
    clock = columns[0]
    if header and not _TIME.fullmatch(header[clock]):
        # A capital T further right is more often a temperature than the time.
        named = (j for j in columns if _TIME.fullmatch(header[j]))
        clock = next((j for j in named if not re.match(r"T(?![A-Za-z])", header[j])), clock)
    columns.remove(clock)
    times = table.values[:, clock]
    if len(times) < 2:
        raise InputError(f"{path} has one row of numbers; a signal needs two or more")
    for i in np.flatnonzero(times[1:] <= times[:-1])[:1]:
        raise InputError(
            f"{path}, line {table.lines[i + 1]}: the time {times[i + 1]:g} follows {times[i]:g}, "
            f"but the times in column {clock + 1} must increase"
        )
    names = tuple(header[j] for j in columns) if header else None
    return Signal(times.copy(), table.values[:, columns], names)
