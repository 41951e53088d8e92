"""The H2 norm of one block of modes, from its periodic Gramian on panels in time."""

import numpy as np

from ltpfloq.modes.panels import NODES, gauss_rule, quadrature
from ltpfloq.system.arrays import EPSILON, Array

_MAX_TERMS = 200


def squared_response(
    R: Array, edges: Array, heights: Array, inputs: Array, outputs: Array
) -> float:
    """The squared H2 norm of z′ = R z + exp(−g) b u, y = exp(g) c z; backward if R is unstable.

    The Gramian is held without the factors exp(g), which may be beyond the range of floats.

    Args:
        heights: g at the nodes, (panels, NODES). It is real, and linear on each panel.
        inputs, outputs: b and c at all nodes, (r, inputs, nodes) and (outputs, r, nodes).
    """
    r, rule = len(R), gauss_rule()
    if R[0, 0].real > 0:
        R, edges, heights = -R, edges[-1] - edges[::-1], heights[::-1, ::-1]
        inputs, outputs = inputs[..., ::-1], outputs[..., ::-1]
    lengths, mean = np.diff(edges), np.trace(R) / r
    rises = (heights[:, -1] - heights[:, 0]) / (rule.nodes[-1] - rule.nodes[0])
    starts = heights[:, 0] - rises * rule.nodes[0]
    growth = 2 * (mean.real * lengths + rises)
    links = np.exp(2 * (np.roll(starts, -1) - starts - rises))
    K, entry = rule.galerkin
    inverses = np.linalg.inv(K - growth[:, None, None] * np.eye(NODES))
    free, end = inverses @ entry, rule.interpolation(np.ones(1))[0]

    def periodic(forcing: Array) -> Array:
        forced = inverses @ (lengths[:, None, None] * forcing.reshape(-1, NODES, r * r))
        gains, added = np.exp(growth) * links, (end @ forced) * links[:, None]
        values = np.zeros((len(lengths) + 1, r * r), complex)
        for closed in (False, True):
            for j, gain in enumerate(gains):
                values[j + 1] = gain * values[j] + added[j]
            if not closed:
                values[0] = values[-1] / -np.expm1(2 * mean.real * edges[-1])
        return np.asarray(forced + free[..., None] * values[:-1, None]).reshape(-1, r, r)

    # The rest of R is nearly nilpotent, so the series in it soon ends.
    rest, total = R - mean * np.eye(r), 0.0
    observed = np.einsum("oit,ojt->tij", outputs.conj(), outputs)
    observed *= quadrature(edges)[1].reshape(-1, 1, 1)
    forcing = np.einsum("iut,jut->tij", inputs, inputs.conj())
    with np.errstate(over="ignore", invalid="ignore"):
        for term in range(_MAX_TERMS):
            gramian = periodic(forcing)
            change = float(np.einsum("tij,tji->", observed, gramian).real)
            total += change
            forcing = rest @ gramian + gramian @ rest.conj().T
            if not forcing.any() or (term >= 2 * r and not abs(change) > EPSILON * abs(total)):
                break
    return total if np.isfinite(total) else np.inf
