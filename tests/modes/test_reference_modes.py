"""Every listed system gives its listed modes with default settings."""

import contextlib

import numpy as np
import pytest
from mode_routes import routes

import ltpfloq as lf
import reference_systems as ref

LARGE = {"stirred100", "stirred200", "rail_5177", "rail_20209", "bips98_606", "mna1"}
# Their coefficients are known only from snapshots.
LIMITED = {"cart3"}


@pytest.mark.mpi
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in LARGE)) for n in ref.REFERENCES]
)
def test_listed_modes_by_default(name, request):
    listed = ref.REFERENCES[name]
    system = listed.system(data=request.getfixturevalue("data") if listed.needs_data else None)
    limited = pytest.warns(lf.AccuracyWarning, match="accura")
    with limited if name in LIMITED else contextlib.nullcontext():
        modes = lf.dominant_modes(system, max(len(listed.exponents), 10))
    listed.check(modes)
    assert modes.complete


@routes("large", "sadpa")
def test_a_loose_tolerance_does_not_pass_light_damping_off_as_none(route):
    listed = ref.REFERENCES["membrane11"]
    modes = route(listed.system(), 4, tol=0.05)
    ref.assert_exponents(modes.exponents, listed.exponents[:4], 1e-4)
    np.testing.assert_allclose(modes.dominance, listed.dominance["energy"][:4], rtol=0.02)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_modulation_with_mean_one_keeps_the_poles_of_the_steel_profile(data):
    plain = ref.public_matrices(data, "rail_20209")
    A = [plain.A[0], (plain.A[0], lambda t: 0.3 * np.cos(0.01 * t))]
    modes = lf.dominant_modes(lf.LTPSystem(A, plain.B, plain.C, plain.E[0], omega=0.01), 10)
    ref.assert_exponents(modes.exponents, ref.REFERENCES["rail_20209"].exponents)
    assert modes.complete
    assert "projection on" in modes.evidence  # and not the far slower SADPA, as once happened


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "sadpa"])
@pytest.mark.three_ranks
def test_all_engines_and_numbers_of_ranks_give_one_answer(engine, method):
    """Each is within 5e-8 of the dense truth, and neither 2 nor 3 divides the 25 states."""
    truth = ref.hill_modes(ref.stirred_matrices(5), 10)
    system = lf.models.stirred(5, engine=engine)
    modes = lf.dominant_modes(system, 3, method=method, max_iterations=200)
    ref.assert_exponents(modes.exponents, truth.exponents[:3], 5e-8)
    np.testing.assert_allclose(modes.dominance, truth.dominance[:3], rtol=5e-8)
