"""Small bases for the large problems."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.field.problem import Array, Circuit, Structure, matrices
from benchmarks.field.structures import factored, lowest_modes


def _new_directions(vectors: Array, basis: Array, M: object, drop: float) -> Array:
    """What the vectors add to an M-orthonormal basis, by more than `drop` of their length."""
    known = basis.shape[1]
    for vector in vectors.T:
        length = np.sqrt(vector @ (M @ vector))
        for _ in range(2):
            vector = vector - basis @ (basis.T @ (M @ vector))
        if (left := np.sqrt(vector @ (M @ vector))) > drop * length:
            basis = np.column_stack([basis, vector / left])
    return basis[:, known:]


def modal_basis(structure: Structure, modes: int, corrected: int = 0, rounds: int = 1) -> Array:
    """The lowest undamped modes, and static corrections if `corrected` is not 0.

    The corrections are the deflections under the ports, and under the forces that damping and the
    varying terms exert on the first `corrected` modes. Each round corrects the round before.
    """
    M, K = structure.M[0], structure.K[0] if structure.elastic is None else structure.elastic
    if M.shape[0] <= modes:
        return la.eigh(sp.csr_array(K).toarray(), sp.csr_array(M).toarray())[1]
    solve = factored(K)
    basis = lowest_modes(K, M, modes, solve)[1]
    if not corrected:
        return basis
    couplings = matrices(structure.M) + matrices(structure.damping)
    couplings += matrices(structure.K)[structure.elastic is None :]
    shapes, forces = basis[:, :corrected], [structure.B, structure.C.T]
    for _ in range(rounds):
        forces += [matrix @ shapes for matrix in couplings]
        shapes = _new_directions(solve(np.hstack(forces)), basis, M, 1e-7)
        basis, forces = np.hstack([basis, shapes]), []
        shapes = shapes[:, : 2 + 2 * corrected]
    return basis @ la.eigh(basis.T @ (K @ basis), basis.T @ (M @ basis))[1]


def ladder_basis(circuit: Circuit, shifts: int = 16) -> Array:
    """The inductor, and a rational Krylov space that reaches from DC to far above the switching."""
    n = circuit.E.shape[0]
    ends = np.eye(n)[:, [1, n - 1]]
    basis = np.eye(n, 1) / np.sqrt(circuit.E[0, 0])
    for shift in circuit.omega * np.geomspace(1e-2, 1e3, shifts):
        vectors = splu(sp.csc_matrix(shift * circuit.E - circuit.A[1])).solve(ends)
        basis = np.hstack([basis, _new_directions(vectors, basis, circuit.E, 1e-13)])
    slow = la.eigh(-(circuit.A[1] + circuit.A[1].T).toarray(), circuit.E.toarray())[1][:, :24]
    return np.hstack([basis, _new_directions(slow, basis, circuit.E, 1e-10)])
