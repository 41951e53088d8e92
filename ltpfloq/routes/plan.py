"""Which route a job takes, and why. It follows from the system's structure, or `method=`.

| system                                   | dominant modes | rightmost modes | responses       |
|------------------------------------------|----------------|-----------------|-----------------|
| small                                    | dense          | dense           | dense           |
| a structure: second order, Hermitian M   | projection     | projection      | projection      |
| time-invariant                           | sadpa          | cayley          | sparse          |
| a singular E                             | sadpa          | period-map      | sparse          |
| first order, dissipative                 | projection     | projection      | projection      |
| any other                                | projection     | period-map      | (see below)     |

The last kind has its frequency response projected, and is simulated by sparse steps. The
responses of a large first-order system with jumps are sparse. "Small" is a count of operations.

A route that runs out of budget raises, and the next one of the plan takes over.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from ltpfloq.dense.floquet import TooLargeError, floquet_work
from ltpfloq.errors import ConvergenceError, InputError, MemoryLimitError
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.symmetric_projection import is_symmetric
from ltpfloq.routes.dissipation import is_dissipative
from ltpfloq.routes.projection.equations import is_structure
from ltpfloq.system.periodic import PeriodicSystem

_T = TypeVar("_T")

METHODS = {
    "dominant": ("auto", "dense", "projection", "sadpa", "dpa"),
    "rightmost": ("auto", "dense", "projection", "period-map", "cayley"),
}
# In operations of the dense route. Up to the first, it is the quickest. Up to the second, it is
# worth its cost where the sparse search cannot vouch for its result.
_SMALL = {"dominant": 1e10, "rightmost": 4e10}
_AFFORDABLE = 1e12
# The same where the period map or SADPA would be next: on a periodic system they take ten seconds.
_SMALL_IF_UNPROJECTED = 3e11
_USUAL_BASIS = 120  # vectors that a ranking takes, so that projecting fewer states gains nothing
# The same where SADPA would be next, but may not see ill-conditioned modes that cancel each other.
_SMALL_IF_NONNORMAL = 1.5e11
# States of a structure, beyond which its fastest modes cost more than a projection does.
_SMALL_STRUCTURE = 60


class Step(NamedTuple):
    """A route, the reason for it, and the operations that the dense route may spend."""

    route: str
    reason: str
    most_work: float = float("inf")


def plan(system: PeriodicSystem, job: str, method: str, request: SearchRequest) -> list[Step]:
    """The routes to try in turn, for the "dominant" or the "rightmost" modes. Collective."""
    if method != "auto":
        _require_suitable(system, job, method)
        return [Step(method, "it was asked for")]
    general = Step("sadpa", "it takes any system")
    if job == "rightmost":
        general = Step("period-map", "the energy may grow")
        if system.time_invariant:
            general = Step("cayley", "the system is time-invariant")
    if is_large_structure(system):
        return [Step("projection", "the system is a structure"), general]
    work, small = floquet_work(system, request.count, request.max_frequency), _small(system, job)
    reason = _suits_projection(system, job, cheaply=work <= small)
    unprojected = system.rough or not reason or system.n <= _USUAL_BASIS
    if system.assembled and not system.time_invariant and unprojected:
        small = _SMALL_IF_UNPROJECTED
    steps = [Step("dense", "the system is small", 10 * small)] if work <= small else []
    if reason:
        steps.append(Step("projection", reason))
    steps.append(general)
    if job == "rightmost" and small < work <= _AFFORDABLE:
        steps.append(Step("dense", "the system is small enough", _AFFORDABLE))
    return steps


def is_large_structure(system: PeriodicSystem) -> bool:
    """Whether every job on it takes the projection route. Collective."""
    return system.n > _SMALL_STRUCTURE and is_structure(system)


def _small(system: PeriodicSystem, job: str) -> float:
    if job == "rightmost":
        return _SMALL[job]
    if not system.assembled:
        return 0.0
    regular = system.time_invariant and not system.singular_mass
    return _SMALL_IF_NONNORMAL if regular and not is_symmetric(system) else _SMALL[job]


def _suits_projection(system: PeriodicSystem, job: str, cheaply: bool = False) -> str:
    """Why, or nothing if it does not."""
    if is_structure(system):
        return "the system is a structure"
    if system.time_invariant or system.singular_mass:
        return ""
    if job == "dominant":
        return "the system is periodic, with a regular E"
    if not system.rough and is_dissipative(system, may_factor=not cheaply):
        return "the system is dissipative"
    return ""


def _require_suitable(system: PeriodicSystem, job: str, method: str) -> None:
    if method == "projection" and not _suits_projection(system, job):
        first_order = "periodic one with a regular E" if job == "dominant" else "dissipative one"
        raise InputError(
            'method="projection" needs a second-order system with a definite mass matrix, or a '
            f'smooth {first_order}; use method="auto"'
        )
    if method in ("cayley", "period-map") and system.time_invariant != (method == "cayley"):
        kind = "time-invariant" if method == "cayley" else "periodic"
        raise InputError(f'method="{method}" needs a {kind} system; use method="auto"')


def response_route(system: PeriodicSystem, job: str, small: Callable[[], bool]) -> str:
    """The route of a "frequency" response or of a "time" one: "dense", "projection" or "sparse".

    `small` says whether the dense route suits. Collective.
    """
    route, reason = "sparse", "no other suits"
    if is_large_structure(system):
        route, reason = "projection", "the system is a structure"
    elif small():
        route, reason = "dense", "the system is small"
    elif system.assembled and not system.rough:
        # A projection that is not dissipative may grow in time, though it suits a frequency.
        found = _suits_projection(system, "dominant" if job == "frequency" else "rightmost")
        route, reason = ("projection", found) if found else (route, reason)
    logging.getLogger("ltpfloq").info("route %s, since %s", route, reason)
    return route


def first_answer(
    steps: Sequence[Step],
    run: Callable[[Step, ConvergenceError | None], _T],
    settles: Callable[[Step, _T], bool] = lambda *_: True,
) -> _T:
    """The answer of the first route that settles the job, or else the last that gave any.

    `run` also gets the failure of the route before, for the modes that did converge.
    """
    log, answers, failure = logging.getLogger("ltpfloq"), [], None
    for step in steps:
        log.info("route %s, since %s", step.route, step.reason)
        try:
            answers.append(run(step, failure))
        except MemoryLimitError:
            raise
        except (ConvergenceError, TooLargeError) as error:
            if step is steps[-1] and not answers and not (failure and step.route == "dense"):
                raise
            log.info("the route %s gave up: %s", step.route, error)
            if isinstance(error, ConvergenceError) and (step.route != "dense" or not failure):
                failure = error
        else:
            if settles(step, answers[-1]):
                break
    if not answers:
        assert failure is not None
        raise failure
    return answers[-1]
