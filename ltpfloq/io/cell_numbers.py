"""Numbers as spreadsheets of any country write them."""

import re
from collections.abc import Iterable

from ltpfloq.errors import InputError
from ltpfloq.io.text import parse_number, quoted

_SPACES = " '\u00a0\u202f\u2009\u2019"
_GROUPED = {
    decimal: re.compile(
        rf"[+\-\u2212]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(\1\d{{3}})*([{decimal}]\d+)?"
    )
    for decimal, other in ((".", ","), (",", "."))
}


def cell_number(cell: str, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark, or None. Thousands may be grouped."""
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ".":
        return parse_number(cell)
    return None if "." in cell or cell.endswith(",") else parse_number(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return cell_number(cell, ".") is not None or cell_number(cell, ",") is not None


def is_remark(cell: str) -> bool:
    """Whether a cell is words, rather than a number that went wrong."""
    return cell[:1].isalpha() and cell.lower() not in (
        "nan",
        "inf",
        "infinity",
        "na",
        "n/a",
        "null",
    )


def is_data(cells: list[str]) -> bool:
    """Whether a row is two or more numbers, perhaps with remarks after the first."""
    filled = [cell for cell in cells if cell]
    numbers = [cell for cell in filled if not is_remark(cell)]
    return len(numbers) > 1 and not is_remark(filled[0]) and all(map(is_number, numbers))


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> str:
    """The decimal mark that the first telling cell shows. Cells come as (place, text).

    ``1,234`` tells nothing. If no other cell does either, the file is refused, and so it is
    for ``1.234`` between semicolons, which come from countries that group with a point.
    """
    doubtful = None
    for where, cell in cells:
        if "," not in cell and "." not in cell:
            continue
        point, comma = cell_number(cell, "."), cell_number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        if point is not None and doubtful is None and ("," in cell or delimiter == ";"):
            doubtful = f"{where}: {quoted(cell)} may mean {point:g} or {comma:g}"
    if doubtful:
        raise InputError(f"{doubtful}; give the decimal mark, as decimal='.' or decimal=','")
    return "."
