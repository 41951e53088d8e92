"""A constant 2 × 2 system seen from axes that turn at unit speed, so that ω = 2.

With R = exp(-Jt), the exponents of R M Rᵀ are the eigenvalues of M + J, plus i.
"""

import numpy as np
from scipy import linalg

J = np.array([[0.0, -1.0], [1.0, 0.0]])


def stiff_direction(size):
    return np.diag([0.0, -size])


def shear(size):
    """Vinograd's kind: every frozen exponent is far to the left of the true one."""
    return np.array([[0.0, size], [0.0, 0.0]])


def turning(block, growth, steady):
    """The harmonics of A(t): `steady`, beside the block, shifted to grow at the rate `growth`."""
    block = block + (growth - linalg.eigvals(block + J).real.max()) * np.eye(2)
    turns = [linalg.expm(-J * t) for t in np.pi * np.arange(3) / 3]
    mean, first, _ = np.fft.fft([R @ block @ R.T for R in turns], axis=0) / 3
    first = linalg.block_diag(0 * steady, first)
    return {-1: first.conj(), 0: linalg.block_diag(steady, mean.real), 1: first}
