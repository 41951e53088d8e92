"""Triangular solves for many columns at once, as a series of matrix products.

SuperLU solves column by column. Here the columns of its factors are grouped into supernodes,
whose diagonal blocks are inverted. A large supernode is a dense product of its own. The many small
ones are grouped again, into levels that do not depend on each other. With their factors written
as (I + G) D (I + H), D being block diagonal, a level is one sparse product in each sweep.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from ltpfloq.engines.backend import FactorError
from ltpfloq.engines.protocols import Array

_WIDEST = 128  # columns in a supernode; inverting a wider one would cost accuracy
_DENSE_FROM = 2000  # entries in a supernode, from which BLAS repays a call from Python
_MAX_LEVELS = 40

_Sweep = list[tuple[slice, Any]]  # the rows of each level, and those rows of a sparse matrix


@dataclass
class _Panel:
    """Some columns of a lower triangular matrix: the inverted diagonal block, and what is below."""

    inverse: Array
    below: Array
    rows: Array  # of `below`
    own: slice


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
        late = np.r_[np.diff(lower.indptr[firsts]) >= _DENSE_FROM, True]
        dense: dict[int, list[_Panel]] = {}
        _add_dense_panels(triangles, firsts, owner, late, dense)

        small = _ranges(firsts, np.flatnonzero(~late))
        tops, heights = firsts[owner[small]], sizes[owner[small]]
        parts = [_split(triangle[:, small], small, tops, heights) for triangle in triangles]
        levels = _levels([below for _, below in parts], owner[small], owner, late)
        _add_dense_panels(triangles, firsts, owner, late, dense)

        columns = [_ranges(firsts, level) for level in levels]
        self.order = np.concatenate([*columns, np.flatnonzero(late[owner])])
        position = np.empty(n, np.int32)
        position[self.order] = np.arange(n)
        cuts = np.cumsum([0, *map(len, columns)]).tolist()
        self._down, self._up = _sweeps(parts, small, self.order[: cuts[-1]], position, cuts)
        self._panels = [dense[j] for j in sorted(dense)]
        for pair in self._panels:
            for panel in pair:
                start = int(position[panel.own.start])
                panel.own = slice(start, start + len(panel.inverse))
                panel.rows = position[panel.rows].astype(np.intp)

    def forward(self, x: Array, transposed: bool) -> None:
        """Begin a solve, in place on a row-major block. It reaches the rows past the pivots."""
        for own, rows in self._down[transposed]:
            x[own] -= rows @ x
        for pair in self._panels:
            panel = pair[transposed]
            x[panel.own] = solved = panel.inverse @ x[panel.own]
            x[panel.rows] -= panel.below @ solved

    def backward(self, x: Array, transposed: bool) -> None:
        """Finish it, once the rows past the pivots hold their answers."""
        for pair in reversed(self._panels):
            panel = pair[not transposed]
            known = panel.below.T @ x[panel.rows]
            x[panel.own] = panel.inverse.T @ np.subtract(x[panel.own], known, out=known)
        for own, rows in reversed(self._up[transposed]):
            x[own] = rows @ x


def _supernodes(lower: Any, pivots: int) -> Array:
    """Where each run of columns with nearly the same pattern starts. Any cuts would be correct."""
    counts = np.diff(lower.indptr)[:pivots]
    alike = np.abs(counts[:-1] - 1 - counts[1:]) <= 0.2 * counts[1:]
    joined = np.r_[False, alike & (lower.diagonal(-1)[: pivots - 1] != 0)]
    columns = np.arange(pivots)
    into_run = columns - np.maximum.accumulate(np.where(joined, 0, columns))
    return np.append(np.flatnonzero(into_run % _WIDEST == 0), pivots)


def _add_dense_panels(
    triangles: tuple[Any, Any],
    firsts: Array,
    owner: Array,
    late: Array,
    dense: dict[int, list[_Panel]],
) -> None:
    """Give each `late` supernode its panels. Whatever waits for one becomes late too."""
    slots = np.empty(len(owner), np.int32)
    while missing := [j for j in np.flatnonzero(late[:-1]).tolist() if j not in dense]:
        if len(dense) + len(missing) > 200 + len(owner) / 30:
            raise FactorError("the factors are too sequential to be solved level by level")
        for j in missing:
            dense[j] = [_dense_panel(t, firsts[j], firsts[j + 1], slots) for t in triangles]
            for panel in dense[j]:
                late[owner[panel.rows]] = True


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
    return _Panel(inverse, block.T[width:].copy(order="F"), distinct[width:], slice(first, stop))


def _ranges(firsts: Array, supernodes: Array) -> Array:
    """The columns of these supernodes."""
    sizes = firsts[supernodes + 1] - firsts[supernodes]
    ends = firsts[supernodes + 1] - np.cumsum(sizes)
    return np.asarray(np.arange(sizes.sum()) + np.repeat(ends, sizes))


def _levels(below: list[Any], sources: Array, owner: Array, late: Array) -> list[Array]:
    """Take off, again and again, the supernodes that wait for no other. Mark the rest `late`.

    `sources` are the supernodes of the columns that `below` holds.
    """
    starts = np.searchsorted(sources, np.arange(len(late) + 1))
    graphs = [(block.indptr[starts], owner[block.indices]) for block in below]
    waiting = sum(np.bincount(targets, minlength=len(late)) for _, targets in graphs)
    levels: list[Array] = []
    done = np.zeros(len(late), bool)
    while len(levels) < _MAX_LEVELS and (ready := (waiting == 0) & ~(late | done)).any():
        levels.append(np.flatnonzero(ready))
        for pointers, targets in graphs:
            waiting -= np.bincount(targets[_ranges(pointers, levels[-1])], minlength=len(late))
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


def _sweeps(
    parts: list[tuple[Any, Any]], held: Array, columns: Array, position: Array, cuts: list[int]
) -> tuple[list[_Sweep], list[_Sweep]]:
    """The rows of G, and of D⁻¹ − H, for the matrix and for its transpose.

    `parts` are those of `_split` for the columns `held`, of which the levels take `columns`.
    """
    n, count, among = len(position), len(columns), np.searchsorted(held, columns)

    def renumbered(block: Any, height: int) -> Any:
        block = block[:, among]
        return sp.csc_matrix((block.data, position[block.indices], block.indptr), (height, count))

    def by_levels(matrix: Any, cuts: list[int]) -> _Sweep:
        sweep = []
        for start, stop in pairwise(cuts):
            pointers = matrix.indptr[start : stop + 1]
            entries = slice(pointers[0], pointers[-1])
            arrays = (matrix.data[entries], matrix.indices[entries], pointers - pointers[0])
            sweep.append((slice(start, stop), sp.csr_matrix(arrays, (stop - start, n))))
        return sweep

    inverses = [renumbered(inverse, count) for inverse, _ in parts]
    G, H = (renumbered(part[1], n) @ inverse for part, inverse in zip(parts, inverses, strict=True))
    diagonal = inverses[1].T @ inverses[0]
    down = [by_levels(side.tocsr(), [*cuts[1:], n]) for side in (G, H)]
    up = []
    for middle, side in ((diagonal.tocsr(), H), (diagonal.T.tocsr(), G)):
        middle = sp.csr_matrix((middle.data, middle.indices, middle.indptr), (count, n))
        up.append(by_levels(middle - side.T, cuts))
    return down, up
