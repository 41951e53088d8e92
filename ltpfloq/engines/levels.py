"""Triangular solves for many columns at once, as a series of matrix products.

SuperLU solves column by column. Here the columns of its factors are grouped into supernodes,
whose diagonal blocks are inverted. The many small supernodes are grouped again, into levels that
do not depend on each other, each a sparse product; a large one is a dense product of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.protocols import Array

_WIDEST = 128  # columns in a supernode; inverting a wider one would cost accuracy
_DENSE_FROM = 2000  # entries in a supernode, from which BLAS repays a call from Python
_MOST_LEVELS = 40


@dataclass
class _Panel:
    """Some columns of a lower triangular matrix: the inverted diagonal block, and what is below."""

    inverse: Any
    below: Any
    rows: Any  # of `below`: indices, or a slice
    own: Any = None


class LevelledTriangles:
    """L and U with their first `pivots` columns eliminated, in a numbering of their own.

    Position i of that numbering is `order[i]` of the old; the rows past `pivots` stay last.
    Raises FactorError if the factors are too sequential, as those of a band matrix are.
    """

    def __init__(self, lower: Any, upper_transposed: Any, pivots: int) -> None:
        """Take L and the transpose of U, both as CSC."""
        n, triangles = lower.shape[0], (lower, upper_transposed)
        firsts = _supernodes(lower, pivots)
        sizes = np.diff(firsts)
        owner = np.repeat(np.arange(len(sizes) + 1), np.r_[sizes, n - pivots])
        large = np.diff(lower.indptr[firsts]) >= _DENSE_FROM
        slots = np.empty(n, np.int32)

        def dense_pair(j: int) -> list[_Panel]:
            return [_dense_panel(t, firsts[j], firsts[j + 1], slots) for t in triangles]

        dense = {j: dense_pair(j) for j in np.flatnonzero(large).tolist()}
        late = np.r_[large, True]
        for pair in dense.values():
            late[owner[pair[0].rows]] = late[owner[pair[1].rows]] = True
        levels = _sparse_levels(triangles, firsts, owner, late)
        rest = np.flatnonzero(late[:-1])
        if len(rest) > 200 + n / 30:
            raise FactorError("the factors are too sequential to be solved level by level")

        self.order = np.concatenate(
            [*(columns for columns, _ in levels), np.flatnonzero(late[owner])]
        )
        position = np.empty(n, np.int32)
        position[self.order] = np.arange(n)
        self._steps = [_place_level(columns, pair, position) for columns, pair in levels]
        for j in rest.tolist():
            self._steps.append(dense.get(j) or dense_pair(j))
            for panel in self._steps[-1]:
                panel.own = slice(int(position[firsts[j]]), int(position[firsts[j]] + sizes[j]))
                panel.rows = position[panel.rows].astype(np.intp)

    def forward(self, x: Array, transposed: bool) -> None:
        """Solve with L, or with the transpose of U, in place on a row-major block."""
        for pair in self._steps:
            panel = pair[transposed]
            x[panel.own] = solved = panel.inverse @ x[panel.own]
            x[panel.rows] -= panel.below @ solved

    def backward(self, x: Array, transposed: bool) -> None:
        """Solve with U, or with the transpose of L, in place on a row-major block."""
        for pair in reversed(self._steps):
            panel = pair[not transposed]
            known = panel.below.T @ x[panel.rows]
            x[panel.own] = panel.inverse.T @ np.subtract(x[panel.own], known, out=known)


def _supernodes(lower: Any, pivots: int) -> Array:
    """Where each run of columns with nearly the same pattern starts. Any cuts would be correct."""
    counts = np.diff(lower.indptr)[:pivots]
    alike = np.abs(counts[:-1] - 1 - counts[1:]) <= 0.2 * counts[1:]
    joined = np.r_[False, alike & (lower.diagonal(-1)[: pivots - 1] != 0)]
    columns = np.arange(pivots)
    into_run = columns - np.maximum.accumulate(np.where(joined, 0, columns))
    return np.append(np.flatnonzero(into_run % _WIDEST == 0), pivots)


def _dense_panel(triangle: Any, first: int, stop: int, slots: Array) -> _Panel:
    starts = triangle.indptr[first : stop + 1]
    entries = slice(starts[0], starts[-1])
    rows = triangle.indices[entries].astype(np.intp)
    numbers = np.arange(len(rows), dtype=np.int32)
    slots[rows] = numbers
    distinct = np.sort(rows[slots[rows] == numbers])
    slots[distinct] = numbers[: len(distinct)]
    width = stop - first
    block = np.zeros((width, len(distinct)), triangle.dtype)
    offsets = np.repeat(np.arange(width) * len(distinct), starts[1:] - starts[:-1])
    block.ravel()[offsets + slots[rows]] = triangle.data[entries]
    inverse, _ = get_lapack_funcs("trtri", dtype=block.dtype)(block.T[:width], lower=1)
    return _Panel(inverse, block.T[width:].copy(order="F"), distinct[width:])


def _ranges(firsts: Array, supernodes: Array) -> Array:
    """The columns of these supernodes."""
    sizes = firsts[supernodes + 1] - firsts[supernodes]
    ends = firsts[supernodes + 1] - np.cumsum(sizes)
    return np.asarray(np.arange(sizes.sum()) + np.repeat(ends, sizes))


def _sparse_levels(
    triangles: tuple[Any, Any], firsts: Array, owner: Array, late: Array
) -> list[tuple[Array, list[_Panel]]]:
    """Take off, again and again, the supernodes that wait for no other. Mark the rest `late`."""
    small = _ranges(firsts, np.flatnonzero(~late))
    tops, heights = firsts[owner[small]], np.diff(firsts)[owner[small]]
    parts = [_split(triangle[:, small], small, tops, heights) for triangle in triangles]

    def updates(blocks: list[Any]) -> Array:
        return np.asarray(sum(np.bincount(owner[b.indices], minlength=len(late)) for b in blocks))

    waiting = updates([below for _, below in parts])
    levels: list[tuple[Array, list[_Panel]]] = []
    done = np.zeros(len(late), bool)
    while len(levels) < _MOST_LEVELS and (ready := (waiting == 0) & ~(late | done)).any():
        columns = _ranges(firsts, np.flatnonzero(ready))
        among = np.searchsorted(small, columns)
        pair = [_Panel(inverse[:, among], below[:, among], None) for inverse, below in parts]
        levels.append((columns, pair))
        waiting -= updates([panel.below for panel in pair])
        done |= ready
    late[:] = ~done
    return levels


def _split(part: Any, columns: Array, tops: Array, heights: Array) -> tuple[Any, Any]:
    """For some columns of a triangle: the inverted diagonal blocks, and the entries below them."""
    rows = part.indices
    outside = rows >= np.repeat((tops + heights).astype(rows.dtype), np.diff(part.indptr))
    inside = np.flatnonzero(~outside)
    passed = np.searchsorted(inside, part.indptr)
    below = sp.csc_matrix((part.data[outside], rows[outside], part.indptr - passed), part.shape)

    starts = np.r_[0, np.cumsum(heights)]
    blocks = np.zeros(starts[-1], part.dtype)  # one after another, each by columns
    blocks[np.repeat(starts[:-1] - tops, np.diff(passed)) + rows[inside]] = part.data[inside]
    leading = np.flatnonzero(columns == tops)
    for size in np.unique(heights[leading]):
        where = starts[leading[heights[leading] == size], None] + np.arange(size * size)
        stack = blocks[where].reshape(-1, size, size)  # upper triangular, so inv does not pivot
        blocks[where] = (1 / stack if size == 1 else np.linalg.inv(stack)).reshape(where.shape)
    indices = np.arange(starts[-1]) - np.repeat(starts[:-1] - tops, heights)
    inverse = sp.csc_matrix((blocks, indices, starts), part.shape)
    inverse.eliminate_zeros()
    return inverse, below


def _place_level(columns: Array, pair: list[_Panel], position: Array) -> list[_Panel]:
    """Move a level's panels to the new numbering, in which its columns are consecutive."""

    def renumbered(block: Any, rows: slice) -> Any:
        shape = (rows.stop - rows.start, len(columns))
        return sp.csc_matrix(
            (block.data, position[block.indices] - rows.start, block.indptr), shape
        )

    start = int(position[columns[0]])
    own, rest = slice(start, start + len(columns)), slice(start + len(columns), len(position))
    for panel in pair:
        panel.own, panel.inverse = own, renumbered(panel.inverse, own)
        panel.rows, panel.below = rest, renumbered(panel.below, rest)
        touched = np.bincount(panel.below.indices, minlength=rest.stop - rest.start) > 0
        if np.count_nonzero(touched) < 0.4 * len(touched):
            below, panel.rows = panel.below, rest.start + np.flatnonzero(touched)
            indices = (np.cumsum(touched, dtype=np.int32) - 1)[below.indices]
            panel.below = sp.csc_matrix(
                (below.data, indices, below.indptr), (len(panel.rows), len(columns))
            )
    return pair
