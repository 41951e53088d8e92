"""Small systems from the literature, and the public models. Options go to LTPSystem."""

from functools import cache
from pathlib import Path

import numpy as np
from numpy import cos, pi, sin
from scipy import io, sparse
from scipy.integrate import solve_ivp

import ltpfloq as lf

from .plain import Plain

VAN_DER_POL_PERIOD = 6.66328685932313
MATHIEU_DEFECTIVE = -1.513956885056448


def _with_unit_ports(A, period, options):
    return lf.LTPSystem(A, np.ones((2, 1)), np.ones((1, 2)), period=period, **options)


def markus_yamabe(**options):
    """Markus and Yamabe: unstable, though every frozen A(t) is stable."""

    def A(t):
        c, s = cos(t), sin(t)
        return np.array([[-1 + 1.5 * c * c, 1 - 1.5 * c * s], [-1 - 1.5 * c * s, -1 + 1.5 * s * s]])

    return _with_unit_ports(A, pi, options)


def stiff(**options):
    """Exponents 0 and -24; the second is lost to rounding in a plain monodromy matrix."""
    return _with_unit_ports(
        lambda t: np.array([[0, 1], [-10 * cos(t), -24 - 10 * sin(t)]]), 2 * pi, options
    )


def meissner(**options):
    """Meissner's equation: a stiffness that jumps at t = 0 and t = pi / 3."""
    mean, jump = np.array([[0.0, 1], [-1, 0]]), np.array([[0, 0], [0.2, 0]])
    A = [mean, (jump, lambda t: 1.0 if t % pi < pi / 3 else -1.0)]
    return _with_unit_ports(A, pi, options)


def mathieu(a=MATHIEU_DEFECTIVE, q=2.0, **options):
    """y'' + (a - 2 q cos 2t) y = 0; by default with a defective double multiplier 1."""
    half = np.array([[0.0, 0], [q, 0]])
    return _with_unit_ports({-1: half, 0: np.array([[0.0, 1], [-a, 0]]), 1: half}, pi, options)


@cache
def _van_der_pol_cycle():
    def rate(t, z):
        return [z[1], (1 - z[0] ** 2) * z[1] - z[0]]

    span, start = (0, VAN_DER_POL_PERIOD), [2.008619860874843, 0]
    return solve_ivp(rate, span, start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14).sol


def van_der_pol(**options):
    """The Van der Pol oscillator, mu = 1, linearised about its limit cycle."""

    def A(t):
        x, v = _van_der_pol_cycle()(t % VAN_DER_POL_PERIOD)
        return np.array([[0, 1], [-1 - 2 * x * v, 1 - x * x]])

    return _with_unit_ports(A, VAN_DER_POL_PERIOD, options)


def zhou_hagiwara(D=None, **options):
    """Zhou and Hagiwara's example for norms; D is a number or None."""

    def A(t):
        shear = 0.5 * sin(4 * t)
        return np.array([[-1 - sin(2 * t) ** 2, 2 - shear], [-2 - shear, -1 - cos(2 * t) ** 2]])

    D = None if D is None else np.array([[D]], float)
    return lf.LTPSystem(A, np.array([[0.0], [1]]), np.ones((1, 2)), D=D, period=pi, **options)


def penzl_matrices():
    """Penzl's model: three resonances far up the imaginary axis, and 1000 real poles."""
    blocks = [sparse.csr_matrix([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    A = sparse.block_diag([*blocks, sparse.diags(-np.arange(1.0, 1001))], format="csr")
    B = np.concatenate([np.full(6, 10.0), np.ones(1000)])[:, None]
    return Plain({0: A}, B, B.T)


def stored_variables(path):
    try:
        return io.loadmat(path, spmatrix=True)
    except TypeError:  # SciPy before 1.15 has no such option
        return io.loadmat(path)


def public_matrices(data, name):
    """A time-invariant model from `data`/lti, read by SciPy alone. C = B' where there is none."""
    found = {
        key.upper(): value
        for key, value in stored_variables(Path(data, "lti", name + ".mat")).items()
    }
    B = sparse.csr_matrix(found["B"], dtype=float).toarray()
    C = sparse.csr_matrix(found.get("C", B.T), dtype=float).toarray()
    E = {0: sparse.csr_matrix(found["E"], dtype=float)} if "E" in found else None
    return Plain({0: sparse.csr_matrix(found["A"], dtype=float)}, B, C, E=E)


def cart3(data, **options):
    """NREL's CART3 wind turbine, from its 36 snapshots."""
    found = stored_variables(Path(data, "ltp", "cart3", "Filetest01.mat"))
    A, B, C = (
        lf.samples(list(np.moveaxis(found[name].astype(float), 2, 0)))
        for name in ("AMat", "BMat", "CMat")
    )
    return lf.LTPSystem(A, B, C, period=found["Period"].item(), **options)
