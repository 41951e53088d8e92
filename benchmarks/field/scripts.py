"""What an expert writes instead of calling ltpfloq. The settings are the rungs of a ladder."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

from benchmarks.field.bases import modal_basis
from benchmarks.field.problem import Array, Circuit, Dense, Problem, Structure
from benchmarks.field.product import merge, multiply, periodic_schur
from benchmarks.field.truth import PERIODS, SAMPLES, SIGNAL_RATIO, signal, simulation_times

GAUSS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6


def _dense(problem: Problem, modes: int, corrected: int) -> Dense:
    if isinstance(problem, Structure):
        problem = problem.projected(modal_basis(problem, modes, corrected))
    return problem.dense()


def _magnus(A: Callable[[float], Array], period: float, steps: int, stiff: bool) -> list[Array]:
    """Fourth-order steps: one exponential each, or two without a commutator if `stiff`."""
    h, factors = period / steps, []
    for step in range(steps):
        early, late = (h * A((step + node) * h) for node in GAUSS)
        mean = (early + late) / 2
        if stiff:
            change = np.sqrt(3) / 6 * (late - early)
            factors.append(la.expm(mean / 2 + change) @ la.expm(mean / 2 - change))
        else:
            factors.append(la.expm(mean + np.sqrt(3) / 12 * (late @ early - early @ late)))
    return factors


def _propagators(
    problem: Problem, A: Callable[[float], Array], steps: int, stiff: bool
) -> list[Array]:
    """Over one period: a circuit's two exponentials, or else Magnus steps."""
    period = 2 * np.pi / problem.omega
    if not isinstance(problem, Circuit):
        return _magnus(A, period, steps, stiff)
    h, on = period / steps, round(problem.duty * steps)
    return [la.expm(h * A(0))] * on + [la.expm(h * A(period - h / 2))] * (steps - on)


def exponents(
    problem: Problem,
    steps: int,
    modes: int = 30,
    corrected: int = 0,
    stiff: bool = False,
    sweeps: int = 0,
) -> Array:
    """The lowest modes of a structure; then the eigenvalues of the monodromy matrix.

    Where that loses digits, `sweeps` of orthogonal iteration take its place.
    """
    system = _dense(problem, modes, corrected)
    factors = _propagators(problem, system.A, steps, stiff)
    if sweeps:
        columns = min(12, len(factors[0]))
        schur = periodic_schur(merge(factors, min(steps, 50)), columns, sweeps)
        logarithms = np.concatenate([schur.eigenpairs(group)[0] for group in schur.groups])
    else:
        logarithms = np.log(la.eigvals(multiply(factors)) + 1e-300)
    return logarithms[np.argsort(-logarithms.real)] / system.period


def _stepped_simulation(problem: Problem, steps: int) -> Array:
    """With the sinusoidal input as two more states, one period's propagators serve for all."""
    system = problem.dense()
    n, turn = system.C.shape[1], SIGNAL_RATIO * problem.omega * np.array([[0, 1], [-1, 0]])

    def A(t: float) -> Array:
        matrix = la.block_diag(system.A(t), turn)
        matrix[:n, n] = system.B(t)[:, 0]
        return matrix

    states = [np.eye(n + 2)[-1]]
    for factor in PERIODS * merge(_propagators(problem, A, steps, stiff=True), SAMPLES):
        states.append(factor @ states[-1])
    return np.array(states)[:, :n] @ system.C.T


def simulation(problem: Problem, modes: int = 30, corrected: int = 0, **options: Any) -> Array:
    """Ten periods from rest, by exponential `steps`, or by `solve_ivp` with these options."""
    if "steps" in options:
        return _stepped_simulation(problem, options["steps"])
    system, times = _dense(problem, modes, corrected), simulation_times(problem.omega)
    A, B = system.A(0), system.B(0)[:, 0]
    size = la.norm(la.solve(A + 1j * problem.omega * np.eye(len(A)), B))
    options["atol"] = 1e-3 * options["rtol"] * size
    if options["method"] in ("BDF", "Radau", "LSODA"):
        options["jac"] = lambda t, x: system.A(t)

    def rate(t: float, x: Array) -> Array:
        return system.A(t) @ x + system.B(t)[:, 0] * signal(t, problem.omega)

    start = np.zeros(len(A), A.dtype)
    return (system.C @ solve_ivp(rate, times[[0, -1]], start, t_eval=times, **options).y).T
