"""How much a mode contributes to the response, by three measures."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ltpfloq.modes import panels
from ltpfloq.modes.block import ModeBlock
from ltpfloq.modes.piece_energy import squared_response
from ltpfloq.modes.residual import squares
from ltpfloq.system import harmonics
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.coefficient import Port
from ltpfloq.system.periodic import PeriodicSystem
from ltpfloq.system.waveforms import MAX_HARMONIC

# A mode is taken for neutral only at this residual, however loose a tolerance was asked.
TIGHT = 1e-8


def _through_terms(system: PeriodicSystem, block: ModeBlock, functions: Array, left: bool) -> Array:
    """M* F for each term M of B (left) or of C*, as (terms, r, ports, last axis of F)."""
    terms = system.require_ports("the dominance of a mode")[not left].terms
    if (basis := block.basis_of(left)) is not None:
        if block.scales is not None:
            terms = terms * block.scales[0 if left else 1][:, None]
        terms = basis.adjoint(terms.astype(complex))
    local = terms.conj().swapaxes(1, 2)[:, None] @ functions.astype(complex, copy=False)
    return np.asarray(local if basis is not None else system.team.sum(local))


def _port_harmonics(
    system: PeriodicSystem, block: ModeBlock, left: bool, depth: int | None
) -> Array:
    """The harmonics of B* Q or of C P, (r, ports, 2 depth + 1)."""
    port = system.require_ports("the dominance of a mode")[not left]
    if depth is None:
        depth = block.harmonics + port.bandwidth
        depth = depth if block.pieces is None else max(block.harmonics, min(depth, MAX_HARMONIC))
    if block.pieces is None:
        parts = _through_terms(system, block, block.left if left else block.right, left)
        series = harmonics.conjugated(port.waveforms.fourier(depth + block.harmonics))
        pairs = zip(parts, series, strict=True)
        return np.asarray(sum(harmonics.convolved(part, f, depth) for part, f in pairs))
    pieces = block.pieces
    signal = _port_signal(system, block, left)
    edges = _with_port(pieces.fine_edges(left), port)
    return panels.fourier_series(edges, lambda t: signal(t) * pieces.envelope(t, left), depth)


def _port_signal(system: PeriodicSystem, block: ModeBlock, left: bool) -> Callable[[Array], Array]:
    """Times -> B* Q or C P, (r, ports, times), without the envelope of the block's pieces."""
    waveforms, holder = system.ports[not left].waveforms, block.pieces or block
    parts = _through_terms(system, block, holder.left if left else holder.right, left)

    def signal(times: Array) -> Array:
        if block.pieces is None:
            values = harmonics.evaluate(parts, system.omega, times)
        else:
            values = panels.along_time(panels.interpolation(block.pieces.edges, times), parts)
        return np.asarray(np.einsum("jt,jrpt->rpt", waveforms.at(times).conj(), values))

    return signal


def _with_port(edges: Array, port: Port) -> Array:
    """The edges, refined until polynomials hold the port too."""
    edges = panels.with_edges(edges, port.waveforms.jumps)
    rate = harmonics.depth(port.waveforms.series) * port.waveforms.omega
    return panels.subdivided(edges, rate * np.diff(edges) / panels.PANEL_PHASE)


def modal_ports(
    system: PeriodicSystem, block: ModeBlock, depth: int | None = None
) -> tuple[Array, Array]:
    """The harmonics of b̂ = Q* B, (r, inputs, 2K+1), and ĉ = C P, (outputs, r, 2K+1). Collective.

    K is `depth`; by default as many as the block's harmonics and the ports' give.
    """
    inputs = harmonics.conjugated(_port_harmonics(system, block, True, depth))
    outputs = _port_harmonics(system, block, False, depth).swapaxes(0, 1)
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
    ports = system.require_ports("the dominance of a mode")
    if block.pieces is not None or any(port.waveforms.steps is not None for port in ports):
        return _dominance_in_time(system, block, measure)
    inputs, outputs = modal_ports(system, block)
    if not _is_seen(system, block, inputs, outputs):
        return 0.0
    if is_neutral(block, system.omega):
        return np.inf
    return port_dominance(block.R, inputs, outputs, system.omega, measure)


def _dominance_in_time(system: PeriodicSystem, block: ModeBlock, measure: str) -> float:
    """By quadrature, since the harmonics of a function with jumps converge too slowly."""
    pieces, R, period = block.pieces, block.R, system.period
    if pieces is None:
        count = 2 * np.pi * block.harmonics / panels.PANEL_PHASE
        edges = panels.subdivided(np.array([0, period]), np.array([count]))
    else:
        edges = pieces.edges
    for port in system.ports:
        edges = _with_port(edges, port)
    jumps = np.concatenate([port.waveforms.jumps for port in system.ports])
    edges = panels.graded(edges, jumps, 2 * abs(block.exponent.real))
    times, weights = panels.quadrature(edges)
    b = _port_signal(system, block, True)(times.ravel()).conj()
    c = _port_signal(system, block, False)(times.ravel()).swapaxes(0, 1)
    roots = np.sqrt(weights.ravel())
    if not _is_seen(system, block, b * roots, c * roots):
        return 0.0
    if is_neutral(block, system.omega):
        return np.inf
    gain_in, gain_out, decay = abs(b).max(), abs(c).max(), abs(block.exponents.real).min()
    b, c = b / gain_in, c / gain_out
    if measure == "energy":
        heights = 0 * times if pieces is None else pieces.logarithm(times).real
        square = squared_response(R, edges, heights, b, c)
        return float(np.sqrt(2 * max(square, 0.0) / decay) * gain_in * gain_out)
    if pieces is not None:
        # With samples in the place of harmonics, Parseval's sums become integrals.
        sides = []
        for left in (True, False):
            fine = _with_port(pieces.fine_edges(left), system.ports[not left])
            times, weights = (x.ravel() for x in panels.quadrature(fine))
            factors = pieces.envelope(times, left) * np.sqrt(weights)
            sides.append(_port_signal(system, block, left)(times) * factors)
        b, c = sides[0].conj(), sides[1].swapaxes(0, 1)
    else:
        b, c = b * roots * gain_in, c * roots * gain_out
    if measure == "phv":
        b = harmonics.conjugated(_port_harmonics(system, block, True, None))
    return port_dominance(R, b, c, system.omega, measure)


def _is_seen(system: PeriodicSystem, block: ModeBlock, inputs: Array, outputs: Array) -> bool:
    """Whether the block's residue stands above the noise in its eigenfunctions."""
    noise = float(np.clip(10 * block.residual, 1e-12, 1e-8))
    shares = []
    modal_values = (inputs, outputs.swapaxes(0, 1))
    for left, port, modal in zip((True, False), system.ports, modal_values, strict=True):
        # Noise is even over the states in the scaling in which the block was computed.
        scale = 1.0 if block.scales is None else block.scales[0 if left else 1][:, None]
        holder = block.pieces or block
        energy = squares(holder.left if left else holder.right)
        if block.pieces is not None:
            energy = energy * panels.quadrature(block.pieces.edges)[1].ravel()
        if block.basis is None:
            length = np.sqrt(system.team.sum((energy / scale**2).sum()))
        else:
            length = np.sqrt(energy.sum())
        series = port.waveforms.fourier(port.bandwidth)
        columns = port.terms.transpose(2, 1, 0) @ np.linalg.qr(series.T, mode="r").T
        reach = length * harmonics.norms(system.team, columns * scale)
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
