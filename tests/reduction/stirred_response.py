"""Writes the stored responses of `stirred`, by SciPy alone, in a few minutes.

PYTHONPATH=tests python tests/reduction/stirred_response.py 16 100 200
"""

import sys
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

import reference_systems as ref
from model_judge import STORED, Judge, grid

N = 12
FREQUENCIES = {
    16: grid(0.01, 1e3, 40, 0.1),
    100: grid(0.02, 80, 25, 0.3, per_decade=6),
    200: grid(0.05, 20, 14, 1.5, per_decade=3),
}


def iterated(judge):
    """The PHV by GMRES on the harmonic-balance matrix, whose true residual is checked."""
    L, E, B, C, _ = judge.hill
    mean, L = judge.A[0], L.tocsr()

    @cache
    def factor(k):
        block = (1 + 1j * k * judge.omega) * sparse.identity(mean.shape[0]) - mean
        return splu(block.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})

    earlier = []
    for nu in judge.frequencies:
        matrix, first = 1j * nu * E - L, round(nu / judge.omega) - N

        def precondition(r, first=first):
            rows = enumerate(r.reshape(2 * N + 1, -1), first)
            return np.concatenate([factor(k).solve(row) for k, row in rows])

        guess = None
        if earlier:
            space = np.linalg.qr(np.array(earlier[-10:]).T)[0]
            guess = space @ np.linalg.lstsq(matrix @ space, B[:, 0], rcond=None)[0]
        M = LinearOperator(L.shape, precondition, dtype=complex)
        x = gmres(matrix, B[:, 0], guess, rtol=1e-10, restart=30, M=M)[0]
        assert np.linalg.norm(matrix @ x - B[:, 0]) <= 1e-10 * np.linalg.norm(B)
        earlier = [*earlier[-10:], x]
        yield (C @ x)[:, None]


def write(m):
    frequencies = FREQUENCIES[m]
    judge = Judge.of_plain(ref.stirred_matrices(m), frequencies, N)
    values = judge.values if m <= 16 else np.array(list(iterated(judge)))
    np.savez_compressed(STORED / f"stirred{m}_phv.npz", frequencies=frequencies, N=N, values=values)


if __name__ == "__main__":
    for size in sys.argv[1:]:
        write(int(size))
