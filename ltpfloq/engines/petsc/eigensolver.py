"""Largest eigenvalues by SLEPc's Krylov–Schur method."""

from __future__ import annotations

from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np
from slepc4py import SLEPc

from ltpfloq.engines.petsc.matrices import Callback, communicator, new_vector
from ltpfloq.engines.petsc.options import PREFIX, read_options
from ltpfloq.engines.protocols import Array, Map

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout


def slepc_eigenpairs(
    layout: Layout, apply: Map, start: Array, count: int, subspace: int, tol: float, restarts: int
) -> tuple[Array, Array]:
    """The pairs that converged, vectors as rows. `apply` must raise on all ranks or on none."""
    failures: list[BaseException] = []

    def checked(x: Array) -> Array:
        # SLEPc treats NaN as an error of its own, so after a failure it gets the identity.
        if not failures:
            try:
                return apply(x)
            except BaseException as error:  # an interrupt too would leave SLEPc half way
                failures.append(error)
        return x

    callback = Callback()
    callback.function = checked
    with ExitStack() as stack:
        mat, vector = callback.matrix(layout), new_vector(layout)
        eps = SLEPc.EPS().create(communicator(layout))
        for thing in (mat, vector, eps):
            stack.callback(thing.destroy)
        eps.setOperators(mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setDimensions(count, min(subspace, layout.n))
        eps.setTolerances(tol, restarts)
        vector.array[:] = start
        eps.setInitialSpace(vector)
        read_options(eps, PREFIX)
        eps.solve()
        if failures:
            raise failures[0]
        values = np.zeros(eps.getConverged(), complex)
        vectors = np.zeros((len(values), layout.size), complex)
        for i in range(len(values)):
            values[i] = eps.getEigenpair(i, vector)
            vectors[i] = vector.array_r
    return values, vectors
