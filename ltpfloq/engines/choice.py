"""Reading the user's `solver=`: a name, PETSc options or an object."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from numbers import Number
from typing import TYPE_CHECKING, Any

from ltpfloq.engines.backend import Backend, Options
from ltpfloq.errors import InputError

if TYPE_CHECKING:
    from ltpfloq.system.periodic import PeriodicSystem

ENTRY_POINT_GROUP = "ltpfloq.solvers"
BUILT_IN = ("auto", "lu", "ilu", "gamg", "hypre", "gauss-seidel", "time-sweep", "direct")
_SPATIAL_METHODS = {"lu": "lu", "direct": "lu", "ilu": "ilu", "gamg": "gamg", "hypre": "hypre"}


@dataclass(frozen=True)
class SolverChoice:
    """A checked `solver=`. The name is one of BUILT_IN, or "plug-in".

    `plugin` is the user's object if it solves with first-order matrices, and `stiffness` its
    method of that name.
    """

    name: str = "auto"
    options: Options = field(default_factory=dict)
    plugin: Any = None
    stiffness: Callable[[Any, Any], Any] | None = None

    @property
    def method(self) -> str | None:
        """The approximate inverse of spatial matrices that the name asks for, if any."""
        return _SPATIAL_METHODS.get(self.name)

    def offers(self, protocol: str) -> bool:
        """Does the user's object have the method "spatial", or "shifted"?"""
        return callable(getattr(self.plugin, protocol, None))

    def available_on(self, backend: Backend) -> SolverChoice:
        """This choice, or an InputError if the engine cannot honour it."""
        if self.options and backend.name != "petsc":
            raise InputError(
                f"solver holds PETSc options ({', '.join(self.options)}), but the engine is "
                f"{backend.name!r}; give a solver's name or a plug-in instead"
            )
        if self.method is not None and self.method not in backend.methods:
            raise InputError(
                f"solver={self.name!r} needs a PETSc built with it; this {backend.name!r} engine "
                f"has {', '.join(backend.methods)}"
            )
        return self

    def suited_to(self, system: PeriodicSystem) -> SolverChoice:
        """This choice, or an InputError if it is a plug-in that the system has no use for."""
        if self.stiffness is not None and self.plugin is None and system.fields == 1:
            raise InputError(
                "solver has only the method `stiffness`, which serves second-order systems; "
                "give it a method `spatial` for this first-order one"
            )
        return self


def solver_names() -> list[str]:
    """The built-in names, then those that installed packages have registered."""
    registered = {point.name for point in entry_points(group=ENTRY_POINT_GROUP)}
    return [*BUILT_IN, *sorted(registered.difference(BUILT_IN))]


def read_choice(solver: object) -> SolverChoice:
    """Check `solver=`. A SolverChoice passes through, so it may be read once and handed on."""
    if solver is None:
        return SolverChoice()
    if isinstance(solver, SolverChoice):
        return solver
    if isinstance(solver, str):
        return SolverChoice(solver) if solver in BUILT_IN else _plugin(_registered(solver))
    if isinstance(solver, Mapping):
        return SolverChoice(options=dict(_option(key, value) for key, value in solver.items()))
    return _plugin(solver)


def _plugin(plugin: object) -> SolverChoice:
    if isinstance(plugin, type):
        raise InputError(f"solver must be an instance, but is the class {plugin.__name__}")
    method = getattr(plugin, "stiffness", None)
    choice = SolverChoice("plug-in", plugin=plugin, stiffness=method if callable(method) else None)
    if choice.offers("spatial") or choice.offers("shifted"):
        return choice
    if choice.stiffness is None:
        raise InputError(
            "solver must be a name, a dict of PETSc options, or an object with a method "
            f"`spatial`, `shifted` or `stiffness`; found {type(plugin).__name__}"
        )
    return SolverChoice(stiffness=choice.stiffness)


def _registered(name: str) -> object:
    for point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            return point.load()()
        except Exception as error:
            raise InputError(f"solver={name!r} ({point.value}) did not load: {error}") from error
    raise InputError(f"solver must be one of {', '.join(solver_names())}; found {name!r}")


def _option(key: object, value: object) -> tuple[str, object]:
    match = re.fullmatch(r"-?(?:ltp_)?([A-Za-z]+_\w+)", key) if isinstance(key, str) else None
    if match is None:
        raise InputError(f"solver has the key {key!r}, which is no PETSc option like 'pc_type'")
    if match[1].startswith(("eps_", "bv_", "ts_")):
        raise InputError(f"solver sets linear solvers only; give -ltp_{match[1]} to PETSc itself")
    if not (value is None or isinstance(value, str | Number)):
        raise InputError(f"solver[{key!r}] must be a string, a number or None; found {value!r}")
    return match[1], value
