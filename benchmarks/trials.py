"""The systems of the accuracy run, each with its true modes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

import reference_systems as ref
from benchmarks import DATA, scoring
from benchmarks.problems import COUNT
from reference_systems.turning import J, shear, stiff_direction, turning

SIZES = (4, 12, 30, 80, 8, 20, 150, 6, 16, 50, 12)
# Every 17th system has this many states instead, if periodic and if not: beyond dense methods.
LARGE = (350, 700)
MODULATIONS = (0.5, 0.0, 0.2, 1.0, 0.5, 0.0, 0.8)
SMALL_PUBLIC = ("building", "cdplayer", "heat", "pde", "rail_371")
LARGE_PUBLIC = ("rail_5177", "rail_20209", "bips98_606", "mna1")
# Rounding steers a search on these two, so each is also run with its states in other orders.
RENUMBERED = [f"{name}/{seed}" for name in ("bips98_606", "mna1") for seed in range(1, 9)]
PLATES = [f"plate/{seed}" for seed in range(8)]
FLOWS = [f"flow/{seed}" for seed in range(100, 130)]
TURNING = [f"turning/{seed}" for seed in range(20)]
PERIODIC_MODELS = ("paper", "stirred16", "stirred100", "pulsed12", "membrane11")


@dataclass
class Trial:
    """A system, its true modes by dominance, and how to compare with them."""

    description: str
    build: Callable
    truth: ref.Truth
    plain: ref.Plain | None = None  # given if pyMOR can take it: real and time-invariant
    every_mode: bool = True  # whether `truth` holds the whole spectrum
    comparison: dict = field(default_factory=dict)
    exact: bool = False  # whether `truth` is good enough to judge error estimates by

    @property
    def count(self):
        return min(COUNT, len(self.truth.exponents))

    @property
    def rightmost(self):
        order = np.argsort(-self.truth.exponents.real, kind="stable")
        return ref.Truth(self.truth.exponents[order], self.truth.exponents.real[order])


def names(random):
    """The names of `random` manufactured systems, the models, and the public ones if present."""
    public = [*LARGE_PUBLIC, *RENUMBERED, *SMALL_PUBLIC, "cart3"] if DATA.is_dir() else []
    models = [*PERIODIC_MODELS, *PLATES, *FLOWS, *TURNING, "penzl", "stokes"]
    return [*public, *models, *map(str, range(random))]


def _manufactured(seed):
    # The cycles have coprime lengths, so every combination comes up.
    spectrum = ref.SPECTRA[seed % len(ref.SPECTRA)]
    options = {"modulation": MODULATIONS[seed % len(MODULATIONS)], "mass": seed % 3 == 1}
    options |= {"real": seed % 13 != 5, "inputs": 1 + seed % 4 // 3, "outputs": 1 + seed % 4 // 2}
    n = LARGE[not options["modulation"]] if seed % 17 == 9 else SIZES[seed % len(SIZES)]
    made = ref.manufactured(seed, n, spectrum, **options)
    settings = ", ".join(f"{key}={value}" for key, value in options.items())
    return Trial(
        f"manufactured({seed}, {n}, {spectrum!r}, {settings})",
        made.system,
        ref.Truth(made.exponents, made.dominance),
        made.plain if options["real"] and not options["modulation"] else None,
        comparison={"omega": made.plain.omega},
        exact=True,
    )


def _plate(seed):
    m = 60 + 5 * seed
    source, probe = np.random.default_rng(seed).integers(m // 10, m - m // 10, (2, 2))
    plain, truth = ref.point_heat(m, source, probe if seed % 2 else source)
    return Trial(f"point_heat({m}), seed {seed}", plain.system, truth, plain, False, exact=True)


def _flow(seed):
    plain = ref.steady_flow(35, seed)
    return Trial(f"steady_flow(35, {seed})", plain.system, ref.hill_modes(plain, 0), plain)


def _turning(seed):
    """A stiff block that turns and may grow, unseen by the ports, beside 600 decaying states."""
    generator = np.random.default_rng(seed)
    size, growth = 10 ** generator.uniform([1.5, -1.3], [4, 0.7])
    block, growth = (stiff_direction, shear)[seed % 2](size), growth * (1 if seed % 5 else -1)
    steady = -0.1 * np.arange(1.0, 601) ** 2
    A = {k: sparse.csr_matrix(M) for k, M in turning(block, growth, np.diag(steady)).items()}
    port = np.append(np.ones(len(steady)), [0, 0])
    own = np.linalg.eigvals(block + J)
    exponents = np.append(steady, own + growth - own.real.max() + 1j)
    truth = ref.Truth(exponents, port / abs(exponents.real))
    build = ref.Plain(A, port[:, None], port[None], 2.0).system
    return Trial(f"turning, seed {seed}", build, truth, comparison={"omega": 2.0})


def _listed(name, seed=None):
    listed = ref.REFERENCES[name]
    ranks = -np.floor(np.cumsum(listed.exponents.imag >= 0)) * listed.ranked
    truth = ref.Truth(listed.exponents, ranks)
    comparison = {"omega": listed.omega, "tol": listed.tol, "absolute": listed.absolute}
    plain = ref.public_matrices(DATA, name) if name in LARGE_PUBLIC else None
    if plain:
        comparison["is_pole"] = lambda z: abs(scoring.nearest_pole(plain, z) / z - 1) <= listed.tol
    if seed:
        build = plain.renumbered(int(seed)).system
        return Trial(f"{name} renumbered, seed {seed}", build, truth, None, False, comparison)
    return Trial(name, partial(listed.system, data=DATA), truth, plain, False, comparison)


def trial(name):
    if name.isdigit():
        return _manufactured(int(name))
    if name == "stokes":
        return Trial(name, ref.stokes_matrices().system, ref.stokes_modes())
    if name in (*SMALL_PUBLIC, "penzl"):
        plain = ref.penzl_matrices() if name == "penzl" else ref.public_matrices(DATA, name)
        truth = ref.hill_modes(plain, 0)
        truth.dominance[truth.dominance < 1e-11 * truth.dominance[0]] = 0  # LAPACK's noise
        return Trial(name, plain.system, truth, plain)
    kind, _, seed = name.partition("/")
    if make := {"plate": _plate, "flow": _flow, "turning": _turning}.get(kind):
        return make(int(seed))
    return _listed(*name.split("/"))
