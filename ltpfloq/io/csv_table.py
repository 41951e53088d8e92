"""A table of numbers from a CSV file, as people and spreadsheets save it."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ltpfloq.errors import InputError
from ltpfloq.io.cell_numbers import cell_number, decimal_mark, is_data, is_number, is_remark
from ltpfloq.io.tables import unguarded
from ltpfloq.io.text import from_legacy, is_legacy, quoted, read_text, reading

# In order of preference. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_COMMENT = ("#", "%", "//", "```")
_UNIT = re.compile(r"\(.*\)|\[.*\]|m?s|sec|seconds|-")

_log = logging.getLogger("ltpfloq")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Numbers, the line that each row came from, and the header if there is one."""

    values: NDArray[np.float64]
    lines: list[int]
    header: list[str] | None


def read_table(path: Path, decimal: str | None = None, encoding: str | None = None) -> Table:
    """Read a table of two or more columns, finding its delimiter, header and decimal mark."""
    raw = read_text(path, encoding)
    text = from_legacy(raw)
    with reading(path, "a CSV file"):
        delimiter = _delimiter(text)
        rows = _rows(text, delimiter)
    start = _first_data_row(rows, path)
    body = [row for row in rows[start:] if not row[1][0].startswith(_COMMENT[1:])]
    body = [row for row in body if not _is_hash_comment(row[1][0])]
    heading = _heading(rows[:start], len(body[0][1]), delimiter)
    # A spreadsheet exports its empty columns too.
    filled = [row[1] for row in body] + ([heading[1]] if heading else [])
    columns = sorted({j for cells in filled for j, cell in enumerate(cells) if cell})
    if heading and len(heading[1]) <= columns[-1]:
        line, cells = next(row for row in body if len(row[1]) > len(heading[1]))
        raise InputError(
            f"{path}, line {line}: {len(cells)} cells under a header of {len(heading[1])}"
            + ("; decimal commas need semicolons between cells" if delimiter == "," else "")
        )
    columns = [j for j in columns if not _holds_remarks(body, j, path)]
    if decimal is None:
        marked = ((line, cell) for line, cells in body for cell in cells)
        decimal = decimal_mark(((f"{path}, line {n}", cell) for n, cell in marked), delimiter)
    values = np.array([_numbers(row, columns, decimal, path) for row in body])
    header = [unguarded(heading[1][j]) for j in columns] if heading else None
    if header and is_legacy(raw) and not "".join(header).isascii():
        _log.warning(
            "%s is not UTF-8, so its names were read as Windows-1252: %s. "
            "Pass encoding= if they look wrong.",
            path,
            header,
        )
    return Table(values, [line for line, _ in body], header)


def _holds_remarks(body: list[Row], column: int, path: Path) -> bool:
    """Whether a column has words and no numbers, so that it is no channel."""

    def filled() -> Iterator[str]:
        return (cells[column] for _, cells in body if column < len(cells) and cells[column])

    remarks = any(filled()) and all(map(is_remark, filled()))
    if remarks:
        _log.warning("%s: column %d holds only words, and is left out", path, column + 1)
    return remarks


def _is_hash_comment(cell: str) -> bool:
    """A hash starts a comment, but also a spreadsheet's #N/A, #DIV/0! and ####."""
    return cell.startswith("#") and not re.fullmatch(r"#{3,}|#[A-Z/0]+[!?]?", cell)


def _rows(text: str, delimiter: str) -> list[Row]:
    """The rows that are not blank, with their line numbers, less empty cells at their ends."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +", "", text.replace("\t", " "))
    # A lone quotation mark in a comment must not swallow the lines below it.
    text = re.sub(r'(?m)^[#%][^"\n]*"[^"\n]*$', "#", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    for record in reader:
        cells = [cell.strip() for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].lower().startswith("sep="):
            rows.append((line, cells))
        line = reader.line_num + 1
    return rows


def _delimiter(text: str) -> str:
    """The delimiter that the file declares, or that makes the most rows of numbers."""
    if declared := re.match(r'"?sep=([^"\n])"?\n', text, re.IGNORECASE):
        return declared[1]
    lines = [line for line in text[-(2**20) :].split("\n") if re.search(r"\d", line)][-50:]

    def numeric_rows(delimiter: str) -> int:
        rows = [row for line in lines for row in _rows(line, delimiter)]
        return sum(is_data(cells) for _, cells in rows)

    def rank(delimiter: str) -> tuple[int, int]:
        # With no row of numbers anywhere, the commonest mark still gives the best message.
        count = numeric_rows(delimiter)
        return count, 0 if count else sum(delimiter in line for line in lines)

    return max(_DELIMITERS, key=rank)


def _first_data_row(rows: list[Row], path: Path) -> int:
    """Where the numbers start. Bad rows at their top count as data, so that they are reported."""
    filled = [[cell for cell in cells if cell] for _, cells in rows[:1000]]
    start = next((i for i, cells in enumerate(filled) if is_data(cells)), None)
    # A header of numbered columns over an index, as pandas writes it, has an empty corner.
    if start is not None and start + 1 < len(rows) and not rows[start][1][0]:
        start += bool(rows[start + 1][1][0])
    if start is None:
        found = f"; line {rows[-1][0]} holds {quoted(' | '.join(rows[-1][1]))}" if rows else ""
        raise InputError(
            f"{path} has no row of two or more plain numbers (a time, then each channel){found}"
        )
    while start > 0 and _is_bad_data(filled[start - 1], len(filled[start])):
        start -= 1
    return start


def _is_bad_data(cells: list[str], width: int) -> bool:
    """Whether a row just above the numbers is a faulty one of them, not a header or a title."""
    if is_number(cells[0]):
        return len(cells) <= width or any(map(is_number, cells[1:]))
    if cells[0].startswith(_COMMENT[1:]) or _is_hash_comment(cells[0]):
        return False
    named = re.match(r"(?i)(t|time|zeit|temps|tiempo)\b", cells[0])
    return not named and len(cells) == width and all(map(is_number, cells[1:]))


def _heading(rows: list[Row], width: int, delimiter: str) -> Row | None:
    """The header among the rows above the numbers: the last, or the one above a row of units."""
    candidates = []
    for line, cells in rows:
        if commented := cells[0].startswith(_COMMENT):
            cells = [cells[0].lstrip("#%/ "), *cells[1:]]
            cells = cells[1:] if delimiter == " " and not cells[0] else cells
        # Between spaces, a title or a name of two words cannot be told from several names.
        exact = commented or delimiter == " "
        is_rule = not re.search(r"\w", "".join(cells))
        if not is_rule and (len(cells) == width if exact else len(cells) > 1):
            candidates.append((line, cells))
    if len(candidates) > 1 and _UNIT.fullmatch(next(filter(None, candidates[-1][1]))):
        return candidates[-2]
    return candidates[-1] if candidates else None


def _numbers(row: Row, columns: list[int], decimal: str, path: Path) -> list[float]:
    line, cells = row
    values = []
    for j in columns:
        cell = cells[j] if j < len(cells) else ""
        value = cell_number(cell, decimal)
        if value is None:
            fault = f"{quoted(cell)} is not a finite number" if cell else "the value is missing"
            if is_number(cell):
                fault += f" with {decimal!r} as the decimal mark"
            raise InputError(f"{path}, line {line}, column {j + 1}: {fault}")
        values.append(value)
    return values
