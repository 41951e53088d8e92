"""Implicit steps with an input, for a small system whose stiff states are strongly modulated.

Exponential collocation must then resolve the decay of every stiff state. A Galerkin step of
`steps` lets those follow their balance, and resolves only what oscillates or grows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ltpfloq.dense.flow import SystemFlow
from ltpfloq.dense.segments import Segment, growth_of
from ltpfloq.dense.step_maps import StepMap, polynomials
from ltpfloq.dense.steps import driven_step
from ltpfloq.errors import warn
from ltpfloq.modes.panels import NODES, gauss_rule, mixed, owners, subdivided
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.periodic import PeriodicSystem

#: The radians after which a step's end is wrong by 1e-10: its Padé error is 1.3e-44 z³².
STEP_PHASE = 11.5
#: The weights of the nodal values in the first and in the last state of a step.
ENTRY, END = gauss_rule().interpolation(np.array([0.0, 1.0]))
#: Growth by this logarithm within the period spreads the PHV over too many resonances to sample.
SPREAD = np.log(100)
#: Of one period. More are needed by fast modes that ring, which exponentials take in their stride.
MAX_STEPS = 2048
#: The relative rounding error of a step's last state. Its polynomial keeps three digits fewer.
ROUNDING = 4 * EPSILON
_MAX_GROWTH = 3.0  # of Re λ h, so that a step rounds its small states no more than its large ones
_MAX_ITERATIONS = 40
_MAX_CACHED = 2**22  # entries of the preconditioners that are kept
_QUIET = 1e-6  # a result that is this accurate deserves no warning, whatever its tolerance


def step_densities(parts: list[Segment]) -> Array:
    """Return the steps per unit of time in each segment that its frozen modes need."""
    densities = []
    for part in parts:
        turning = np.abs(part.rates[np.abs(part.rates.imag) > -part.rates.real]).max(initial=0.0)
        slowest = np.abs(part.rates[part.rates.real.argmax()])
        densities.append(
            max(max(turning, slowest) / STEP_PHASE, part.rates.real.max() / _MAX_GROWTH)
        )
    return np.maximum(densities, [1 / (part.stop - part.start) for part in parts])


def suits(parts: list[Segment], breaks: float = 0.0) -> bool:
    """Whether implicit steps serve best, for an input with so many breaks in each period.

    They do where growth may amplify rounding, since they measure that. Otherwise they must be the
    cheaper: an exponential step spans about ten decay times, at half of the cost of one of these.
    """
    lengths, growth = np.array([part.stop - part.start for part in parts]), growth_of(parts)
    count = step_densities(parts) @ lengths
    if growth <= SPREAD or count > MAX_STEPS:
        return False
    decays = np.array([0.0 if part.exact else -part.rates.real.min() for part in parts])
    amplified = growth > np.log(_QUIET / (100 * EPSILON))
    return bool(amplified or decays @ lengths / 10 > 2 * (count + breaks))


def amplified(what: str, error: float, tol: float) -> str:
    """Return the warning for a relative error that growth has raised beyond the tolerance."""
    if not error > max(tol, _QUIET):
        return ""
    return (
        f"{what} is accurate only to about {error:.0e} of its size: solutions grow so much "
        "within the period that they amplify rounding errors"
    )


def warn_if_amplified(what: str, error: float, tol: float) -> None:
    """Issue that warning."""
    if message := amplified(what, error, tol):
        warn(message)


class Maps(NamedTuple):
    """What a step gives for its first state followed by its input, as (NODES, inputs)."""

    end: Array  # (n, n + NODES × inputs)
    outputs: Array  # (NODES, outputs, the same)


class ImplicitSteps:
    """Steps of x′ = G x + E⁻¹ B u, in the balanced states of `flow`. None may cross a jump.

    Attributes:
        edges: Steps of one period that suit the frozen modes.
    """

    def __init__(self, system: PeriodicSystem, parts: list[Segment]) -> None:
        self.system, self.flow = system, SystemFlow(system)
        self._ends = np.array([part.start for part in parts] + [parts[-1].stop])
        self._densities = step_densities(parts)
        self.edges = subdivided(self._ends, np.diff(self._ends) * self._densities)
        self._B, self._C = system.require_ports("a response")
        self._driven = self._B.terms / self.flow.scales[:, None]
        if system.E.constant:
            self._driven = np.linalg.solve(self.flow.mass(np.zeros(1)), self._driven)
        self._bases: dict[int, tuple[Array, Array, Array]] = {}
        self._inverses: dict[tuple[int, float], Array] = {}

    def mesh(self, reach: float) -> Array:
        """Return the fewest steps that also hold this frequency, for a system without jumps."""
        densities = np.maximum(self._densities, reach / STEP_PHASE)
        counts = np.r_[0, np.cumsum(np.diff(self._ends) * densities)]
        return np.asarray(
            np.interp(np.linspace(0, counts[-1], int(counts[-1]) + 2), counts, self._ends)
        )

    def _coefficients(self, start: float, length: float) -> tuple[Array, Array]:
        """Return G and E⁻¹ B at the nodes, for a step scaled to [0, 1]."""
        times = start + length * gauss_rule().nodes
        G = self.flow.at(times)
        G *= length
        return G, length * self.drivers(times)

    def observers(self, times: Array) -> Array:
        """Return the matrices that give y, with time as the first axis."""
        rows = self._C.terms.conj().swapaxes(1, 2) * self.flow.scales
        weights = self._C.waveforms.at(times).conj()
        return np.tensordot(weights.real if self._C.real else weights, rows, (0, 0))

    def nodal(self, start: float, length: float) -> Array:
        """Return the states at the nodes, for every first state and then every nodal input."""
        G, B = self._coefficients(start, length)
        n, G = self.flow.n, G.astype(np.result_type(G, B), copy=False)
        forcing = np.zeros((NODES, n, n + NODES * B.shape[2]), G.dtype)
        forcing[..., n:] = np.einsum("jim,jk->jikm", B, np.eye(NODES)).reshape(NODES, n, -1)
        return driven_step(G, np.eye(*forcing.shape[1:], dtype=G.dtype), forcing)

    def maps(self, start: float, length: float) -> Maps:
        """Return what is needed of `nodal` for a periodic response."""
        values = self.nodal(start, length)
        seen = self.observers(start + length * gauss_rule().nodes)
        return Maps(np.tensordot(END, values, 1), seen @ values)

    def step_map(self, start: float, length: float) -> StepMap:
        """Return the maps for orthonormal polynomials of the input and the output."""
        (end, seen), n, rule = self.maps(start, length), self.flow.n, gauss_rule()
        basis, weights = polynomials(rule.nodes, length, NODES), length * rule.weights
        y = np.tensordot(basis * weights[:, None], seen, (0, 0)).reshape(-1, end.shape[1])
        u = np.kron(basis, np.eye(self._B.count))
        return StepMap(start, length, end[:, :n], end[:, n:] @ u, y[:, :n], y[:, n:] @ u, y[:, :n])

    def drivers(self, times: Array) -> Array:
        """Return E⁻¹ B, with time as the first axis."""
        weights = self._B.waveforms.at(times)
        B = np.tensordot(weights.real if self._B.real else weights, self._driven, (0, 0))
        return B if self.system.E.constant else np.linalg.solve(self.flow.mass(times), B)

    def solved(self, start: float, length: float, x: Array, u: Array) -> Array:
        """Return the nodal states (NODES, n, k) from a few x (n, k) and u (NODES, inputs, k).

        The first column is accurate to rounding. The iteration is preconditioned in the
        eigenvectors of a frozen G, whose condition does not reach the residual.
        """
        (G, B), (K, entry) = self._coefficients(start, length), gauss_rule().galerkin
        W, inverses, V = self._preconditioner(start + length / 2, length)
        forcing = B @ u
        residual = sides = entry[:, None, None] * x + forcing
        real = np.isrealobj(G) and np.isrealobj(sides)
        values, last = np.zeros(sides.shape, float if real else complex), np.inf
        for _ in range(_MAX_ITERATIONS):
            modal = (W @ residual.swapaxes(0, 1).reshape(len(x), -1)).reshape(len(x), NODES, -1)
            step = (V @ (inverses @ modal).reshape(len(x), -1)).reshape(modal.shape).swapaxes(0, 1)
            values += step.real if real else step
            change = np.abs(step[-1, :, 0]).max() / (np.abs(values[-1, :, 0]).max() + 1e-300)
            stalled = not change < 0.7 * last and not last >= 1e-2
            if change * min(change / last, 1.0) < 4 * EPSILON and last < np.inf:
                return values
            if stalled and change < 1e3 * EPSILON:
                return values
            if stalled:
                break
            residual = mixed(G, values) + sides
            residual -= mixed(K, values.reshape(NODES, -1)).reshape(values.shape)
            last = change
        return driven_step(G.astype(values.dtype), x.astype(values.dtype), forcing)

    def _preconditioner(self, middle: float, length: float) -> tuple[Array, Array, Array]:
        phase = self.edges[0] + (middle - self.edges[0]) % self.system.period
        cell = int(owners(self.edges, np.array(phase)))
        if cell not in self._bases:
            rates, V = np.linalg.eig(self.flow.at(np.array(self.edges[cell : cell + 2].mean())))
            self._bases[cell] = np.linalg.pinv(V) + 0j, rates, V + 0j
        W, rates, V = self._bases[cell]
        key = cell, float(f"{length:.3e}")
        if key not in self._inverses:
            if len(self._inverses) * len(V) * NODES**2 > _MAX_CACHED:
                self._inverses.popitem()
            own = gauss_rule().galerkin[0] - key[1] * rates[:, None, None] * np.eye(NODES)
            self._inverses[key] = np.linalg.inv(own + 0j)
        return W, self._inverses[key], V
