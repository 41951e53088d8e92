"""The default method for large periodic systems, made to grow its basis on small ones."""

import numpy as np
import pytest
from mode_routes import ROUTES
from scipy import sparse

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.routes.projection import search

slow = pytest.mark.slow
grown = ROUTES["large"]


def line(n):
    """Second differences on n points of (0, 1), and their exact eigenvalues and eigenvectors."""
    K = (n + 1) ** 2 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n), format="csr")
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    vectors = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles))
    return K, -4 * (n + 1) ** 2 * np.sin(angles / 2) ** 2, vectors


def pulsing_rod(n, weights, omega=40.0):
    """Its mode j, of exponent 0.01 λ_j, has the residue weights[j]²."""
    K, values, vectors = line(n)
    port = vectors[:, : len(weights)] @ weights
    A = [0.01 * K, (0.003 * K, lambda t: np.cos(omega * t))]
    return lf.LTPSystem(A, port, port, omega=omega), 0.01 * values


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_the_listed_modes_come_from_a_part_of_the_space(engine):
    modes = grown(lf.models.stirred(16, engine=engine), 5, tol=1e-4)
    ref.assert_exponents(modes.exponents, ref.REFERENCES["stirred16"].exponents[:5])
    assert modes.complete
    assert "projection on" in modes.evidence
    assert modes.residuals.max() <= 1e-4
    assert modes.history[-1].found == 5


@slow
@pytest.mark.mpi
@pytest.mark.parametrize("name", ["stirred16", "pulsed12", "membrane11"])
def test_listed_modes(name, engine):
    listed = ref.REFERENCES[name]
    system = listed.system(engine=engine)
    modes = grown(system, len(listed.exponents))
    listed.check(modes)
    assert modes.residuals.max() <= 1e-8
    assert ref.biorthogonality_error(modes, comm=system._core.team.comm) < 1e-6


@pytest.mark.mpi
def test_a_fast_mode_that_carries_the_response_is_found_behind_slow_ones():
    weights = np.r_[np.ones(19), 100.0, np.ones(20)]
    system, exponents = pulsing_rod(1001, weights)
    modes = lf.dominant_modes(system, 3)
    ref.assert_exponents(modes.exponents, exponents[[19, 0, 1]], 1e-8)
    assert modes.complete


@pytest.mark.mpi
def test_modes_that_die_out_within_a_slow_period_are_surveyed():
    """The fourth loses 43 decades in a period."""
    system, exponents = pulsing_rod(401, 1 / np.arange(1.0, 9), omega=0.1)
    modes = lf.dominant_modes(system, 4)
    assert modes.route == "projection"
    ref.assert_exponents(modes.exponents, exponents[:4], 1e-8)


@pytest.mark.parametrize("lead", [0.99, 1.01])
def test_a_near_tie_at_the_end_of_the_list_is_settled(lead):
    system, exponents = pulsing_rod(401, np.r_[1.0, 1.0, 1.5 * np.sqrt(lead), np.full(9, 0.3)])
    ref.assert_exponents(grown(system, 2).exponents, exponents[[0, 2 if lead > 1 else 1]], 1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("seed", "n", "spectrum", "options"),
    [
        # Uncoupled groups of states, whose period map LAPACK's balancing once spoiled.
        (20, 50, "diffusive", {"modulation": 0.8}),
        (3, 20, "unstable", {"mass": True, "inputs": 2, "outputs": 3}),
        (5, 16, "mixed", {"real": False}),
        pytest.param(13, 30, "mixed", {"modulation": 0.8, "mass": True}, marks=slow),
    ],
)
@pytest.mark.three_ranks
def test_random_systems_with_exact_modes(seed, n, spectrum, options):
    made = ref.manufactured(seed, n, spectrum, **options)
    modes = grown(made.system(), 4)
    assert modes.route == "projection"
    ref.assert_exponents(modes.exponents, made.exponents[: len(modes)], omega=made.plain.omega)
    np.testing.assert_allclose(modes.dominance, made.dominance[: len(modes)], rtol=1e-5)
    assert modes.harmonics < 20


@slow
def test_strong_modulation_keeps_the_exponents_of_the_dense_method():
    truth = ref.hill_modes(ref.stirred_matrices(7, 4.0), 16)
    modes = grown(lf.models.stirred(7, 4.0), 5)
    ref.assert_exponents(modes.exponents, truth.exponents[: len(modes)])


@slow
def test_a_nearly_defective_pair_that_shows_late_is_ranked():
    """From the period map in 44 sine modes a side: the ninth and tenth, far behind the eighth."""
    modes = lf.dominant_modes(lf.models.stirred(100, stir=5), 10, tol=1e-2)
    ref.assert_exponents(modes.exponents[7:], [-5.9011761202, -17.67695254, -17.549130321], 1e-4)


def test_too_few_fixed_harmonics_are_named():
    with pytest.warns(lf.AccuracyWarning, match="N = 3 harmonics are too few"):
        modes = grown(lf.models.stirred(16), 1, harmonics=3)
    assert abs(modes.exponents[0] - ref.REFERENCES["stirred16"].exponents[0]) <= modes.errors[0]


@pytest.mark.mpi
def test_sadpa_takes_over_from_a_basis_that_cannot_grow(monkeypatch):
    monkeypatch.setattr(search, "_MAX_FLOW_VECTORS", -20)
    system, exponents = pulsing_rod(401, 1 / np.arange(1.0, 200))
    modes = lf.dominant_modes(system, 2)
    assert modes.route == "sadpa"
    ref.assert_exponents(modes.exponents, exponents[:2], 1e-8)


@slow
def test_a_poor_correction_is_not_taken_for_rounding():
    made = ref.manufactured(17, 150, "oscillatory", modulation=1.0)
    modes = lf.dominant_modes(made.system(), 10)
    ref.assert_exponents(modes.exponents, made.exponents[:10], omega=made.plain.omega)
    assert modes.residuals.max() <= 1e-8
