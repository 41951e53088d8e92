"""The systems behind the files in saved/. The files hold their fingerprints: do not change them."""

import numpy as np

from benchmarks.field.problem import Flow, Structure


def rod(n, twist=1.0):
    """Drift and diffusion on a line, with a pulsing drift; complex unless `twist` is real."""
    x, step = np.arange(1, n + 1) / (n + 1), np.eye(n, k=1)
    drift = (n + 1) / 2 * (step - step.T)
    mean = 0.05 * (n + 1) ** 2 * (step + step.T - 2 * np.eye(n)) + 0.1 * twist * drift
    swing = 0.05 * np.diag(x) @ drift
    B, C = np.exp(-(((x - 0.3) / 0.2) ** 2)), np.exp(-(((x - 0.7) / 0.2) ** 2)) / n
    return Flow(np.diag(1 + x), {0: mean, 1: swing, -1: swing}, B[:, None], C[None], 2 * np.pi)


def plane(m=18):
    """Two rods' motions at right angles: large enough that a search grows a basis."""
    x, y, one = rod(m), rod(m, 0.5), np.eye(m)
    mean, swing = np.kron(x.A[0], one) + 1.37 * np.kron(one, y.A[0]), 0.02 * np.kron(x.A[1], one)
    A = {0: mean, 1: swing, -1: swing}
    return Flow(np.eye(m * m), A, np.kron(x.B, y.B), np.kron(x.C, y.C), x.omega)


def springs(omega=5.0, damping=0.05):
    """Three masses on pulsing springs. At ω = 0.9 the first mode has two negative multipliers."""
    M, K = np.diag([1.0, 1.2, 0.8]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    swing = (np.diag([0.2, 0.0, 0.05]), lambda t: np.cos(omega * t))
    return Structure([M], [damping * (M + K)], [K, swing], np.eye(3, 1), np.eye(1, 3, 2), omega)


SYSTEMS = {
    "real": lambda: rod(6),
    "complex": lambda: rod(6, 1 + 0.5j),
    "rod": lambda: rod(30),
    "plane": plane,
    "springs": springs,
    "tongue": lambda: springs(0.9),
}
