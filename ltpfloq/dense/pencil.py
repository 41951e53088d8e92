"""The finite eigenvalues of a pencil L - λE, each to the accuracy of its own size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from ltpfloq.dense.spectral_blocks import Spectrum
from ltpfloq.errors import InputError
from ltpfloq.system.arrays import EPSILON, Array, Sparse, hermitian, product

# Singular values below this share of the largest count as zero.
RANK_TOLERANCE = 1e-12
# One eigenproblem answers for this span of sizes, so that its smallest keep half their digits.
_SPAN = 1e8


@dataclass(frozen=True)
class FinitePart:
    """A pencil with a regular mass, or None for I; `right` and `left` map its eigenvectors back."""

    stiffness: Array
    mass: Array | None
    right: Callable[[Array], Array]
    left: Callable[[Array], Array]


def finite_part(L: Sparse, E: Sparse | None) -> FinitePart:
    """Deflate the infinite eigenvalues, some of which QZ would return as huge finite ones."""
    if E is None:
        return FinitePart(L.toarray(), None, lambda x: x, lambda y: y)
    V, W = _without_algebraic_states(L, E)
    mass = _projected(W, E, V)
    if not len(mass):
        return FinitePart(mass, None, lambda x: x, lambda y: y)
    # E in its own units, since its rank must not depend on those of the states.
    rows, columns = _unit_scales(mass)
    V, W = V @ sparse.diags(columns), W @ sparse.diags(rows)
    mass, stiffness = mass * rows[:, None] * columns, _projected(W, L, V)
    right = _finite_subspace(stiffness, mass)
    if right is not None:
        left = _finite_subspace(stiffness.conj().T, mass.conj().T)
        if left is None or left.shape != right.shape:
            raise InputError("the rank of E cannot be decided in floating point; rescale the model")
        V, W = V @ right, W @ left
        mass, stiffness = (left.conj().T @ M @ right for M in (mass, stiffness))
    return FinitePart(stiffness, mass, partial(product, V), partial(product, W))


class Window(NamedTuple):
    """An eigenproblem that holds the `chosen` eigenvalues of a pencil, which are `values` there.

    `right` and `left` map its eigenvectors to the pencil's.
    """

    spectrum: Spectrum | None
    values: Array
    chosen: Array
    right: Callable[[Array], Array]
    left: Callable[[Array], Array]


def windows(stiffness: Array, mass: Array | None, vectors: bool = True) -> Iterator[Window]:
    """The eigenvalues from the largest down: all at once, unless some entries are far larger.

    An eigensolver errs by rounding of the largest eigenvalue, and a penalty of 1e30 makes that more
    than all the others. An LU factorisation does not mind, so shift and inversion finds those.
    """
    right: Callable[[Array], Array]
    left: Callable[[Array], Array]
    M, right, left = stiffness, np.asarray, np.asarray
    if mass is not None:
        before, after = _inverse_factors(mass)
        M, right, left = (
            before @ M @ after,
            partial(product, after),
            partial(product, hermitian(before)),
        )
        if abs(M - M.conj().T).max() <= 1e-14 * abs(M).max():
            M = (M + M.conj().T) / 2
    mass = np.eye(len(M)) if mass is None else mass
    rates = np.concatenate([abs(stiffness).sum(axis=i) / abs(mass).sum(axis=i) for i in (0, 1)])
    slowest, done, shift = rates[rates > 0].min(initial=np.inf), 0, 0.0
    while True:
        spectrum = Spectrum(M) if vectors else None
        values = linalg.eigvals(M) if spectrum is None else spectrum.values
        if shift:
            values = shift + 1 / np.where(abs(values) > 1e-300, values, 1e-300)
        order = np.argsort(-abs(values), kind="stable")[done:]
        sizes = abs(values[order])
        floor = (shift * np.sqrt(_SPAN) if shift else sizes[0]) / _SPAN
        # What is small by cancellation, and not because its entries are, no method finds better.
        if sizes[-1] >= floor / np.sqrt(_SPAN) or slowest >= floor:
            yield Window(spectrum, values, order, right, left)
            return
        levels = floor * np.geomspace(0.1, 10, 9)
        clearances = abs(np.log(levels[:, None]) - np.log(sizes + 1e-300)).min(axis=1)
        level = levels[np.argmax(clearances)]
        if count := int((sizes > level).sum()):
            yield Window(spectrum, values, order[:count], right, left)
        done, shift = done + count, level / np.sqrt(_SPAN) * np.sqrt(2)
        factors = linalg.lu_factor(stiffness - shift * mass)
        M, right, left = (
            linalg.lu_solve(factors, mass),
            np.asarray,
            partial(linalg.lu_solve, factors, trans=2),
        )


def eigenvalues(M: Array) -> Array:
    return np.concatenate([w.values[w.chosen] for w in windows(M, None, vectors=False)])


def eigenvectors(M: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, and right and left vectors whose products are 1."""
    parts = [
        (w.values[w.chosen], w.spectrum.right[:, w.chosen], w.left(w.spectrum.left[:, w.chosen]))
        for w in windows(M, None)
        if w.spectrum is not None
    ]
    values, right, left = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    products = np.sum(right.conj() * left, axis=0)
    return values, right, left / np.where(abs(products) > 1e-100, products, 1e-100)


def _projected(W: Array | Sparse, M: Sparse, V: Array | Sparse) -> Array:
    result = W.conj().T @ (M @ V)
    return np.asarray(result.toarray() if sparse.issparse(result) else result)


def _inverse_factors(mass: Array) -> tuple[Array, Array]:
    """F and G with F mass G = I; G = F* for a definite mass, which keeps a symmetry."""
    if abs(mass - mass.conj().T).max() <= 1e-14 * abs(mass).max():
        try:
            F = linalg.solve_triangular(
                linalg.cholesky(mass, lower=True), np.eye(len(mass)), lower=True
            )
        except linalg.LinAlgError:
            pass
        else:
            return F, F.conj().T
    return np.linalg.inv(mass), np.eye(len(mass))


def _unit_scales(mass: Array) -> tuple[Array, Array]:
    sizes, rows, columns = abs(mass), np.ones(len(mass)), np.ones(len(mass))
    for _ in range(10):
        across, down = rows * (sizes @ columns), columns * (rows @ sizes)
        rows = rows / np.sqrt(np.where(across > 0, across, 1))
        columns = columns / np.sqrt(np.where(down > 0, down, 1))
    # Keep the typical size of E, so that A stays comparable in the rows where E is empty.
    for scales, used in ((rows, across > 0), (columns, down > 0)):
        if used.any():
            scales[used] /= np.exp(np.log(scales[used]).mean())
    return rows, columns


def _without_algebraic_states(L: Sparse, E: Sparse) -> tuple[Array | Sparse, Array | Sparse]:
    """Bases that eliminate the empty rows and columns of E, if L can be solved there (index 1)."""
    identity = sparse.identity(L.shape[0], format="csr")
    rows, columns = (np.asarray(abs(E).sum(axis=axis)).ravel() == 0 for axis in (1, 0))
    if not rows.any() or rows.sum() != columns.sum():
        return identity, identity
    block = L[rows][:, columns].tocsc()
    if sparse.csgraph.structural_rank(block.tocsr()) < block.shape[0]:
        return identity, identity
    try:
        factors = splu(block)
    except RuntimeError:
        return identity, identity
    inverse = LinearOperator(
        block.shape, factors.solve, lambda x: factors.solve(x, "H"), dtype=block.dtype
    )
    if not onenormest(inverse, t=1) * abs(block).sum(axis=0).max() < 1e-3 / EPSILON:
        return identity, identity
    V, W = (identity[:, ~empty].toarray().astype(L.dtype) for empty in (columns, rows))
    if V.shape[1]:
        V[columns] = -factors.solve(L[rows][:, ~columns].toarray())
        W[rows] = -factors.solve(L[~rows][:, columns].conj().T.toarray(), "H")
    return V, W


def _finite_subspace(stiffness: Array, mass: Array) -> Array | None:
    """The right deflating subspace of the finite eigenvalues; None if that is everything.

    The staircase algorithm: equations without a derivative constrain the state, and on the
    constrained states more equations may lose theirs.
    """
    basis = None
    size, noise = linalg.norm(mass, 1) or 1.0, RANK_TOLERANCE
    while len(mass) and _may_be_singular(mass, noise * size):
        U, sizes, _ = linalg.svd(mass)
        rank = _rank(sizes / size, noise)
        if rank == len(mass):
            break
        _, strengths, Vh = linalg.svd(U[:, rank:].conj().T @ stiffness)
        if strengths[-1] <= EPSILON * strengths[0]:
            raise InputError(
                "the pencil of A and E is singular: some state or equation appears in neither, "
                "so every number would be an exponent"
            )
        # Weak constraints blur the states that they leave free.
        noise = min(noise + 100 * EPSILON * abs(stiffness).max() / strengths[-1], 1e-6)
        free = Vh[len(mass) - rank :].conj().T
        stiffness, mass = (U[:, :rank].conj().T @ M @ free for M in (stiffness, mass))
        basis = free if basis is None else basis @ free
    return basis


def _rank(sizes: Array, noise: float) -> int:
    """The count of the descending singular values above the widest gap that noise can explain."""
    sure = int((sizes > noise).sum())
    if sure == len(sizes):
        return sure
    levels = np.maximum(np.concatenate([[1.0], sizes]), EPSILON)[sure:]
    return sure + int(np.argmax(levels[:-1] / levels[1:]))


def _may_be_singular(mass: Array, floor: float) -> bool:
    factorise, estimate = linalg.get_lapack_funcs(("getrf", "gecon"), (mass,))
    factors, _, zero_pivot = factorise(mass)
    return bool(zero_pivot or estimate(factors, 1.0)[0] < 100 * floor)
