"""How much a mode contributes to the response, by three measures."""

import numpy as np
from scipy import linalg

from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.residual import squares
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.team import Team

# A mode is taken for neutral only at this residual, however loose a tolerance was asked.
TIGHT = 1e-8


def _seen_through(system: PeriodicSystem, block: ModeBlock, ports: Array, left: bool) -> Array:
    """The harmonics of F(t)* ports(t), (r, ports, ...), for the left or right functions F."""
    functions = block.left if left else block.right
    if (basis := block.basis_of(left)) is None:
        return np.asarray(harmonics.pointwise_inner(system.team, functions, ports))
    if block.scales is not None:
        ports = ports * block.scales[0 if left else 1][:, None]
    coordinates = basis.adjoint(ports)
    return np.asarray(harmonics.pointwise_inner(Team.alone(), functions, coordinates))


def modal_ports(system: PeriodicSystem, block: ModeBlock) -> tuple[Array, Array]:
    """The harmonics of b̂ = Q* B, (r, inputs, 2K+1), and ĉ = C P, (outputs, r, 2K+1). Collective."""
    B, C = system.require_ports("the dominance of a mode")
    inputs = _seen_through(system, block, B.harmonics(), left=True)
    outputs = _seen_through(system, block, C.harmonics(), left=False)
    outputs = harmonics.conjugated(outputs).swapaxes(0, 1)
    depth = max(harmonics.depth(inputs), harmonics.depth(outputs))
    return harmonics.resized(inputs, depth), harmonics.resized(outputs, depth)


def is_neutral(block: ModeBlock, omega: float) -> bool:
    """Whether the error hides the sign of the growth rate of a mode that is otherwise known."""
    growth = block.exponents.real
    if growth.min() <= 0 <= growth.max():
        return True
    known = block.residual < 1e-2 or block.error < 1e-2 * (abs(block.exponent) + omega)
    return bool(known and abs(growth).min() <= block.error)


def ranking_tolerance(block: ModeBlock, tol: float) -> float:
    """`tol`, or less if an error that large would pass the block off as neutral."""
    if not 0 < block.error < np.inf:
        return tol
    clear = 0.7 * block.residual * float(abs(block.exponents.real).min()) / block.error
    return min(tol, max(clear, TIGHT))


def dominance(system: PeriodicSystem, block: ModeBlock, measure: str = "energy") -> float:
    """The dominance of the block as a whole. Collective.

    It is zero exactly when the ports cannot see the block, and infinite if they can and it is
    neutral.
    """
    inputs, outputs = modal_ports(system, block)
    if not _is_seen(system, block, inputs, outputs):
        return 0.0
    if is_neutral(block, system.omega):
        return np.inf
    return port_dominance(block.R, inputs, outputs, system.omega, measure)


def _is_seen(system: PeriodicSystem, block: ModeBlock, inputs: Array, outputs: Array) -> bool:
    """Whether the block's residue stands above the noise in its eigenfunctions."""
    noise = float(np.clip(10 * block.residual, 1e-12, 1e-8))
    shares = []
    modal_values = (inputs, outputs.swapaxes(0, 1))
    for left, port, modal in zip((True, False), system.ports, modal_values, strict=True):
        # Noise is even over the states in the scaling in which the block was computed.
        scale = 1.0 if block.scales is None else block.scales[0 if left else 1][:, None]
        functions = block.left if left else block.right
        if block.basis is None:
            length = np.sqrt(system.team.sum((squares(functions) / scale**2).sum()))
        else:
            length = np.linalg.norm(functions)
        reach = length * harmonics.norms(system.team, port.harmonics() * scale)
        share = modal / np.where(reach > 0, reach, np.inf)[:, None]
        shares.append(np.moveaxis(share, 0, -1).reshape(-1, block.size))
    # In a block, the directions that are driven and those that are observed may not meet.
    driven, observed = np.linalg.qr(shares[0], mode="r").T, np.linalg.qr(shares[1], mode="r")
    threshold = noise * max(np.linalg.norm(driven), np.linalg.norm(observed))
    coupling = block.R - block.exponent * np.eye(block.size)
    strength = np.linalg.norm(coupling)
    for _ in range(block.size if strength > block.error else 1):
        if np.linalg.norm(observed @ driven) > threshold:
            return True
        driven = coupling @ driven / (strength or 1.0)
    return False


def port_dominance(R: Array, inputs: Array, outputs: Array, omega: float, measure: str) -> float:
    """The dominance of z' = R z + b̂(t) u, y = ĉ(t) z, from the harmonics of its ports.

    Each measure is an H2 norm times sqrt(2 / |Re λ|): of this system ("energy"), of its
    time-invariant extension ("hext"), or of that with its strongest input harmonic alone ("phv").
    For one mode the last two are the degrees of dominance of Bender and Beattie.
    """
    decay = abs(np.diagonal(R).real).min()
    gain_in, gain_out = abs(inputs).max(initial=0.0), abs(outputs).max(initial=0.0)
    if not (gain_in and gain_out and decay):
        return np.inf if gain_in and gain_out else 0.0
    # In units where the ports and the decay rate are 1, so that no square overflows.
    R, omega, inputs, outputs = R / decay, omega / decay, inputs / gain_in, outputs / gain_out
    if measure == "energy":
        square = _squared_energy(R, inputs, outputs, omega)
    else:
        observed = np.einsum("oik,ojk->ij", outputs.conj(), outputs)
        gramian = _gramians(R, observed[None], np.zeros(1))[0]
        by_harmonic = np.einsum("iuk,ij,juk->k", inputs.conj(), gramian, inputs).real
        square = by_harmonic.sum() if measure == "hext" else by_harmonic.max()
    return float(np.sqrt(2 * max(square, 0.0)) * gain_in * gain_out / decay)


def _gramians(R: Array, weights: Array, frequencies: Array) -> Array:
    """∫ exp(R*σ) G exp(Rσ) exp(iνσ) dσ for each G and ν, backward in time if R is unstable."""
    exponents = np.diagonal(R)
    sign = np.sign(exponents[0].real)
    if not np.triu(R, 1).any():
        sums = exponents.conj()[:, None] + exponents + 1j * frequencies[:, None, None]
        return np.asarray(sign * weights / sums)
    identity = np.eye(len(R))
    return np.array(
        [
            linalg.solve_sylvester(R.conj().T, R + 1j * frequency * identity, sign * weight)
            for weight, frequency in zip(weights, frequencies, strict=True)
        ]
    )


def _squared_energy(R: Array, inputs: Array, outputs: Array, omega: float) -> float:
    """The mean over τ of ∫ ‖ĉ(τ+σ) exp(Rσ) b̂(τ)‖² dσ, summed harmonic by harmonic."""
    count = 2 * inputs.shape[-1] - 1
    b, c = harmonics.to_samples(inputs, count), harmonics.to_samples(outputs, count)
    observed = np.fft.fft(np.einsum("oit,ojt->tij", c.conj(), c), axis=0) / count
    driven = np.fft.ifft(np.einsum("iut,jut->tij", b, b.conj()), axis=0)
    gramians = _gramians(R, observed, omega * np.fft.fftfreq(count, 1 / count))
    terms = np.einsum("mij,mji->m", gramians, driven)
    total, extent = terms.sum().real, abs(terms).sum()
    if total > 1e-6 * extent or omega > 2 * np.pi:
        return float(total)
    # Below this level the rounding errors of the ports themselves are all that is left.
    return _energy_by_quadrature(R, inputs, outputs, omega) - (100 * EPSILON) ** 2 * float(extent)


def _energy_by_quadrature(R: Array, inputs: Array, outputs: Array, omega: float) -> float:
    """The same as a sum of squares, for fast modes whose ports peak at different times.

    There the harmonic sum cancels to nothing. R has unit decay rate, so the integral ends soon.
    """
    depth, count = harmonics.depth(inputs), 2 * inputs.shape[-1] - 1
    direction = -np.sign(R[0, 0].real)
    R = R - 1j * R[0, 0].imag * np.eye(len(R))
    width = 1 / max(1.0, depth * omega / 4)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    b = harmonics.to_samples(inputs, count)
    phases = 1j * omega * np.arange(-depth, depth + 1)
    total = 0.0
    for node, weight in zip(nodes, weights, strict=True):
        lags = direction * width * (np.arange(np.ceil(60 / width)) + (node + 1) / 2)
        c = harmonics.to_samples(outputs * np.exp(lags[:, None, None, None] * phases), count)
        flow = linalg.expm(lags[:, None, None] * R)
        response = np.einsum("soit,sij,jut->sout", c, flow, b, optimize=True)
        total += weight * width / 2 * (abs(response) ** 2).sum() / count
    return float(total)
