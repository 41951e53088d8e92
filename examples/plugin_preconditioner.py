"""Plug a third-party preconditioner, PyAMG's algebraic multigrid, into ltpfloq.

    python examples/plugin_preconditioner.py [grid points a side]

PyAMG runs in one process, so under MPI each rank applies it to its own diagonal block.
"""

import sys

import numpy as np
import pyamg
from scipy import sparse

import ltpfloq as lf


class AlgebraicMultigrid:
    """One V-cycle of smoothed aggregation for shift E0 - A0."""

    def spatial(self, shift, rows, comm):
        first = 0 if comm is None else comm.scan(rows.shape[0]) - rows.shape[0]
        own = sparse.csr_matrix(rows[:, first : first + rows.shape[0]])
        smoother = ("gauss_seidel", {"sweep": "symmetric"})
        forward = pyamg.smoothed_aggregation_solver(
            own,
            symmetry="nonsymmetric",
            smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
            presmoother=smoother,
            postsmoother=smoother,
            max_coarse=200,
        )
        backward = adjoint_hierarchy(forward)
        pyamg.relaxation.smoothing.change_smoothers(backward, smoother, smoother)
        cycles = {False: forward.aspreconditioner(), True: backward.aspreconditioner()}

        def apply(block, adjoint):
            return np.column_stack([cycles[adjoint] @ column for column in block.T])

        return apply


def adjoint_hierarchy(hierarchy):
    """The same levels, conjugated and transposed. A new set-up would not give the adjoint."""
    levels = []
    for level in hierarchy.levels:
        mirrored = pyamg.MultilevelSolver.Level()
        mirrored.A = level.A.conj().T.tocsr()
        if hasattr(level, "P"):
            mirrored.P, mirrored.R = level.R.conj().T.tocsr(), level.P.conj().T.tocsr()
        levels.append(mirrored)
    return pyamg.MultilevelSolver(levels)


def main(m=40):
    system = lf.models.stirred(m)
    print(lf.check_solver(system, AlgebraicMultigrid()))
    modes = lf.dominant_modes(system, count=3, solver=AlgebraicMultigrid())
    print(modes.exponents)
    return modes


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
