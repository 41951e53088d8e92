"""PETSc's KSP around an operator and a preconditioner that are Python functions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ltpfloq.engines.backend import Krylov, Options, restart_length
from ltpfloq.engines.petsc.matrices import Callback, communicator, new_vector
from ltpfloq.engines.petsc.options import PREFIX, last_line, options_in_force, read_options
from ltpfloq.engines.protocols import Array, Map

if TYPE_CHECKING:
    from ltpfloq.system.layout import Layout

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class PetscKrylov(Krylov):
    """FGMRES unless the options say otherwise. It is made at the first solve that needs it."""

    def __init__(self, layout: Layout, options: Options | None) -> None:
        self._layout, self._options = layout, options
        self._operator, self._preconditioner = Callback(), Callback()
        self._objects: list[PETSc.Object] = []
        self._users_limit: int | None = None

    def _create(self) -> None:
        layout = self._layout
        ksp = PETSc.KSP().create(communicator(layout))
        pc = PETSc.PC().createPython(self._preconditioner, communicator(layout))
        mat = self._operator.matrix(layout)
        self._objects = [ksp, new_vector(layout), new_vector(layout), pc, mat]
        defaults = {
            "ksp_type": "fgmres",
            "ksp_gmres_restart": restart_length(layout),
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        }
        with options_in_force(self._options, defaults) as prefix:
            # The KSP's own PC takes the pc_ options, which are meant for the matrix inside ours.
            read_options(ksp, prefix)
            if PETSc.Options(prefix).hasName("ksp_max_it"):
                self._users_limit = ksp.getTolerances()[3]
        pc.setOptionsPrefix(PREFIX + "harmonic_")
        pc.setOperators(mat, mat)
        ksp.setPC(pc)

    def solve(
        self, apply: Map, precondition: Map, rhs: Array, tol: float, limit: int
    ) -> tuple[Array, int, str | None]:
        if not self._objects:
            self._create()
        ksp, b, x = self._objects[:3]
        ksp.setTolerances(rtol=min(tol, 0.9), atol=0.0, max_it=self._users_limit or limit)
        self._operator.function, self._preconditioner.function = apply, precondition
        b.array[:] = rhs
        try:
            ksp.solve(b, x)
            code = ksp.getConvergedReason()
            reason = None if code > 0 else f"KSP {_REASONS.get(code, code)}"
            answer, iterations = x.array_r.copy(), max(ksp.getIterationNumber(), 1)
        except PETSc.Error as error:  # such as a method that needs the transposed operator
            reason, answer, iterations = f"KSP: {last_line(error)}", np.zeros_like(rhs), 1
            self.close()
        with self._layout.team.together():
            try:
                self._operator.release()
            finally:
                self._preconditioner.release()
        return answer, iterations, reason

    def close(self) -> None:
        while self._objects:
            self._objects.pop(0).destroy()
