"""All modes of a small system from the eigenvalues of its Hill (harmonic-balance) matrix."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ltpfloq.dense.pencil import Window, finite_part, windows
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.collection import ModeCollection
from ltpfloq.modes.residual import mode_rate, residual_of
from ltpfloq.modes.verification import verified
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array, Sparse
from ltpfloq.system.coefficient import Coefficient
from ltpfloq.system.periodic import PeriodicSystem

# Every family has a member with a centroid within 1/2; the margin covers truncation.
CENTRAL = 0.7
_MAX_INVERSE_ITERATIONS = 6


@dataclass(frozen=True)
class Candidate:
    """Eigenvectors of the Hill matrix on some of the states, (r, states, 2N+1)."""

    states: Array
    right: Array
    left: Array
    tail: float

    def functions(self, n: int) -> tuple[Array, Array]:
        right, left = np.zeros((2, len(self.right), n, self.right.shape[-1]), complex)
        right[:, self.states], left[:, self.states] = self.right, self.left
        return right, left


def real_harmonics(N: int) -> Array:
    """The unitary matrix whose columns are the harmonics of sines, of 1 and of cosines."""
    unit, k = np.eye(2 * N + 1), harmonics.orders(N)
    weights = np.where(k > 0, 1, np.where(k < 0, 1j, np.sqrt(0.5))) * np.sqrt(0.5)
    return np.asarray(unit * weights + unit[::-1] * weights.conj())


def _pattern(terms: list[Sparse]) -> Sparse:
    pattern = sum(abs(term) for term in terms[1:]) + abs(terms[0])
    pattern.eliminate_zeros()
    pattern.sort_indices()
    return pattern


def _assembled(coefficient: Coefficient, N: int, factors: Array, turn: Array | None) -> Sparse:
    """The matrix of x -> M(t) (factors * x) on harmonics, state by state."""
    k = harmonics.orders(N)
    toeplitz = coefficient.waveforms.fourier(2 * N)[:, k[:, None] - k + 2 * N] * factors
    if turn is not None:
        toeplitz = (turn.conj().T @ toeplitz @ turn).real
        toeplitz[abs(toeplitz) < 1e-15 * abs(toeplitz).max(axis=(1, 2), keepdims=True)] = 0
    terms = [term.rows() for term in coefficient.terms]
    pattern, size = _pattern(terms), terms[0].shape[0] * len(k)
    if not pattern.nnz:
        return sparse.csr_matrix((size, size), dtype=toeplitz.dtype)
    where = pattern.tocoo()
    entries = np.array([np.asarray(term[where.row, where.col]).ravel() for term in terms])
    blocks = np.tensordot(entries.T, toeplitz, 1)
    matrix = sparse.bsr_matrix((blocks, pattern.indices, pattern.indptr), (size, size)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def hill_pencil(system: PeriodicSystem, N: int, real: bool = False) -> tuple[Sparse, Sparse]:
    """L and E on the harmonics -N..N of a system on one rank; if `real`, on sines and cosines."""
    turn, ones = real_harmonics(N) if real else None, np.ones(2 * N + 1)
    derivative = _assembled(system.E, N, 1j * system.omega * harmonics.orders(N), turn)
    return _assembled(system.A, N, ones, turn) - derivative, _assembled(system.E, N, ones, turn)


def uncoupled_states(system: PeriodicSystem) -> list[Array]:
    """The groups of states that do not interact, each of which has its own Hill matrix."""
    pattern = _pattern([term.rows() for term in (*system.A.terms, *system.E.terms)])
    count, labels = connected_components(pattern, directed=False)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))


def hill_candidates(system: PeriodicSystem, N: int) -> tuple[list[Candidate], int]:
    """The nearly centred eigenvectors, best resolved first, and the number of finite families.

    A real system gives one of each conjugate pair.
    """
    L, E = hill_pencil(system, N, system.real)
    candidates: list[Candidate] = []
    families = 0
    for states in uncoupled_states(system):
        unknowns = (states[:, None] * (2 * N + 1) + np.arange(2 * N + 1)).ravel()
        mass = None if system.unit_mass else E[unknowns][:, unknowns]
        finite, found = _central_vectors(L[unknowns][:, unknowns], mass, states, N, system.real)
        families += finite
        # Truncation leaves many false centred vectors for each mode that is not resolved.
        candidates += sorted(found, key=lambda candidate: candidate.tail)[: 2 * finite + 4]
    return sorted(candidates, key=lambda candidate: candidate.tail), families


def _central_vectors(
    L: Sparse, E: Sparse | None, states: Array, N: int, real: bool
) -> tuple[int, Iterator[Candidate]]:
    part = finite_part(L, E)
    turn = real_harmonics(N).T if real else np.eye(2 * N + 1)

    def functions(vectors: Array) -> Array:
        return np.asarray(vectors.T.reshape(-1, len(states), 2 * N + 1) @ turn)

    def candidates(window: Window) -> Iterator[Candidate]:
        assert window.spectrum is not None

        def matters(vectors: Array) -> bool:
            right = functions(part.right(window.right(vectors)))
            return N == 0 or (
                len(right) <= len(states) and _is_central(right) and _tail(right) < 1e-4
            )

        for space in window.spectrum.subspaces(window.chosen, matters):
            if real and np.diagonal(space.T).imag.max() < -1e-8 * abs(np.diagonal(space.T)).max():
                continue
            right = functions(part.right(window.right(space.right)))
            if N == 0 or _is_central(right):
                left = functions(part.left(window.left(space.left)))
                yield Candidate(states, right, left, max(_tail(right), _tail(left)))

    size = len(part.stiffness)
    found = map(candidates, windows(part.stiffness, part.mass) if size else [])
    return round(size / (2 * N + 1)), chain.from_iterable(found)


def _is_central(functions: Array) -> bool:
    """Whether some combination of the functions has its harmonics centred near zero."""
    basis = linalg.orth(functions.reshape(len(functions), -1).T)
    numbers = np.tile(harmonics.orders(harmonics.depth(functions)), functions.shape[1])
    centroids = linalg.eigvalsh(basis.conj().T @ (numbers[:, None] * basis))
    return bool(abs(centroids).min() <= CENTRAL)


def _tail(functions: Array) -> float:
    return float(linalg.norm(functions[..., [0, -1]].ravel()) / linalg.norm(functions.ravel()))


def hill_modes(system: PeriodicSystem, N: int, tol: float) -> tuple[ModeCollection, int]:
    """A block for each finite family, resolved or not, and the number of those families."""
    candidates, families = hill_candidates(system, N)
    collection, pencil, failing = ModeCollection(system, tol), None, []
    for candidate in candidates:
        if collection.count >= families:
            break
        block = verified(system, *candidate.functions(system.n))
        if max(tol, 2 * block.outside) < block.residual < np.inf:
            pencil = pencil or hill_pencil(system, N)
            block = _inverse_iterated(system, pencil, block, tol)
        if block.residual <= tol:
            collection.add(block)
        else:
            failing.append(block)
    for block in sorted(failing, key=lambda block: block.residual):
        if collection.count < families:
            collection.add(block)
    return collection, families


def _inverse_iterated(
    system: PeriodicSystem, pencil: tuple[Sparse, Sparse], block: ModeBlock, tol: float
) -> ModeBlock:
    """The block after inverse iteration with the Hill `pencil` of its own N; never a worse one.

    A dense eigensolver errs by a share of the fastest rate, which a slow mode of a stiff system
    cannot afford. A sparse factorisation at the mode's own exponent does not.
    """
    L, E = pencil
    # Far enough from a Jordan block that its resolvent leaves some digits.
    offset = EPSILON ** (1 / (min(block.size, 3) + 1)) * (mode_rate(system, block.R) or system.rate)
    try:
        factors = splu(((block.exponent + offset) * E - L).astype(complex).tocsc())
    except RuntimeError:
        return block
    best = block
    for _ in range(_MAX_INVERSE_ITERATIONS):
        improved = []
        for functions, adjoint in ((block.right, False), (block.left, True)):
            defect = residual_of(system, block.R, functions, adjoint).vectors
            defect = harmonics.resized(defect, block.harmonics).reshape(block.size, -1)
            step = factors.solve(np.ascontiguousarray(defect.T), "H" if adjoint else "N")
            improved.append(functions + step.T.reshape(functions.shape))
        block = verified(system, improved[0], improved[1])
        if block.residual < best.residual:
            best = block
        if not max(tol, 2 * block.outside) < block.residual < np.inf:
            break
    return best
