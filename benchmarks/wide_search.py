"""Compute truth.json without any ltpfloq solver: python -m benchmarks.wide_search NAME...

Sixty or more rightmost modes, left and right, come from the period map (order-8 Runge-Kutta; ARPACK
or LAPACK). Their eigenfunctions are integrated over a period, centred and ranked by "energy".

Fine meshes are first restricted to their smoothest discrete sine modes, in which the slow modes
converge spectrally. That is a projection of the very matrices timed, not an extrapolation in h.
Each search is repeated with more sine modes and steps, and the change is stored as its error.
"""

import itertools
import json
import sys

import numpy as np
from scipy import fft, sparse

import reference_systems as ref
from benchmarks import period_map
from benchmarks.problems import COUNT, TRUTH, Problem

BAND = 2  # the velocities couple sine modes whose wavenumbers differ by at most this


def in_sine_modes(plain, m, dimensions, kept):
    """Project a stirred model on `kept` sine modes a side, by probing the banded result."""
    if kept >= m:
        return plain
    shape, corner = (m,) * dimensions, (slice(kept),) * dimensions

    def analyse(values):
        return fft.dstn(values.reshape(shape), type=1, norm="ortho")[corner].ravel()

    def synthesise(coefficients):
        padded = np.pad(coefficients.reshape((kept,) * dimensions), (0, m - kept))
        return fft.dstn(padded, type=1, norm="ortho").ravel()

    wavenumbers = np.indices((kept,) * dimensions).reshape(dimensions, -1)
    size, width = kept**dimensions, 2 * BAND + 1
    A = {0: sparse.csr_matrix((size, size)), 1: sparse.csr_matrix((size, size))}
    for colour in itertools.product(range(width), repeat=dimensions):
        offsets = (np.array(colour)[:, None] - wavenumbers + BAND) % width - BAND
        probe, partner = synthesise(1.0 * (offsets == 0).all(axis=0)), wavenumbers + offsets
        rows = np.flatnonzero(((partner >= 0) & (partner < kept)).all(axis=0))
        columns = np.ravel_multi_index(partner[:, rows], (kept,) * dimensions)
        for k in A:
            values = analyse(plain.A[k] @ probe)[rows]
            A[k] += sparse.csr_matrix(
                (values * (abs(values) > 1e-9), (rows, columns)), (size, size)
            )
    trial = np.random.default_rng(0).normal(size=size)
    for k, M in A.items():
        np.testing.assert_allclose(M @ trial, analyse(plain.A[k] @ synthesise(trial)), atol=1e-7)
    return ref.Plain(A, analyse(plain.B)[:, None], analyse(plain.C)[None, :], plain.omega)


def membrane_strip(plain, m, wavenumber):
    """The membrane separates exactly in y: this is the part with one wavenumber there."""
    sine = np.sqrt(2 / (m + 1)) * np.sin(np.pi * wavenumber * np.arange(1, m + 1) / (m + 1))
    Z = sparse.kron(sparse.identity(2 * m), sine[:, None], format="csr")
    A = {k: Z.T @ M @ Z for k, M in plain.A.items()}
    return ref.Plain(A, Z.T @ plain.B, plain.C @ Z, plain.omega)


def rightmost(plain, count, refinement):
    """The `count` rightmost exponents, centred, and their dominance."""
    fastest = abs(sparse.linalg.eigs(plain.at(0.0)[0].real, 1, tol=1e-2)[0][0])
    steps = int(max(24, fastest * 2 * np.pi / plain.omega / 5) * refinement)
    stepper = period_map.RungeKutta(plain, steps, "dop853")
    if plain.n <= 300:
        multipliers, left, right = period_map.monodromy(stepper)
        partners = multipliers
    else:
        multipliers, right = period_map.arnoldi(stepper, count, False, 1e-9)
        partners, left = period_map.arnoldi(stepper, count + 2, True, 1e-9)
    order = np.argsort(-abs(multipliers))[:count]
    multipliers, right = multipliers[order], right[:, order]
    left = left[:, abs(partners[:, None] - multipliers).argmin(axis=0)]
    left = left / np.sum(left * right, axis=0)
    exponents = period_map.exponents_of(stepper, multipliers)

    def eigenfunctions(start, adjoint):
        states = stepper.states(np.ascontiguousarray(start, complex).view(float), adjoint)
        decay = np.exp(-np.outer(np.arange(1, steps + 1) * stepper.dt, exponents))
        return np.array([x.view(complex) for x in states]) * decay[:, None, :]

    # p is at the times dt, ..., T and q at T - dt, ..., 0.
    p, q = eigenfunctions(right, False), np.roll(eigenfunctions(left, True)[::-1], -1, axis=0)
    power = np.sum(abs(fft.fft(p, axis=0)) ** 2, axis=1)
    centres = np.round(fft.fftfreq(steps, 1 / steps) @ power / power.sum(axis=0))
    outputs, inputs = plain.C @ p, plain.B.T @ q
    dominance = [
        ref.energy_dominance(z, outputs[..., j], inputs[..., j], plain.omega)
        for j, z in enumerate(exponents)
    ]
    return exponents + 1j * plain.omega * centres, np.array(dominance)


def search(problem, plain, level):
    """Exponents, dominance, and a description; `level` 1 is finer than 0 in every respect."""
    if problem.public:
        modes = ref.hill_modes(plain, 0)
        return modes.exponents, modes.dominance, "all poles, by LAPACK"
    m, *stir = problem.arguments
    if problem.model == "membrane":
        strips = [membrane_strip(plain, m, j + 1) for j in range(min(m, 8 + 2 * level))]
        found = [rightmost(strip, min(2 * m, 60), 1.5 + level + 30 / m) for strip in strips]
        exponents, dominance = map(np.concatenate, zip(*found, strict=True))
        return exponents, dominance, f"dense monodromy of each of {len(strips)} wavenumbers in y"
    dimensions, count, kept = 2, 60, 20 + 4 * level
    if problem.model == "stirred3d":
        dimensions, kept = 3, 13 + 2 * level
    elif stir and stir[0] > 2:  # finer shapes, and near-defective pairs far to the left
        count, kept = 96, 38 + 6 * level
    kept = min(m, kept)
    small = in_sine_modes(plain, m, dimensions, kept)
    exponents, dominance = rightmost(small, count, 1 + level / 4)
    return exponents, dominance, f"period map in {kept} of {m} sine modes a side"


def record(problem):
    plain = problem.plain()
    coarse, _, _ = search(problem, plain, 0)
    exponents, dominance, method = search(problem, plain, 1)
    by_rank, by_decay = (np.argsort(-key, kind="stable") for key in (dominance, exponents.real))
    dominant, slowest = by_rank[: COUNT + 1], by_decay[: COUNT + 1]
    change = ref.exponent_errors(coarse, exponents[np.union1d(dominant, slowest)]).max()
    tail = dominance[by_decay[-len(by_decay) // 4 :]].max() / dominance[by_rank[COUNT - 1]]
    return {
        "method": f"{method}; {len(exponents)} modes ranked",
        "change_on_refinement": float(f"{change:.1e}"),
        "best_of_fastest_quarter_over_tenth": float(f"{tail:.2g}"),
        "omega": plain.omega,
        "dominant": [f"{z:.11g}" for z in exponents[dominant]],
        "energy": [float(f"{value:.6g}") for value in dominance[dominant]],
        "rightmost": [f"{z:.11g}" for z in exponents[slowest]],
    }


def main(names):
    for name in names:
        entry = record(Problem(name))
        print(name, entry, flush=True)
        stored = json.loads(TRUTH.read_text()) if TRUTH.exists() else {}
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (stored | {name: entry}).items()]
        TRUTH.write_text("{\n" + ",\n".join(sorted(lines)) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
