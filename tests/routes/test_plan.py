"""The route follows from the system's structure and from `method=`, and from nothing else."""

import numpy as np
import pytest
import scipy.sparse as sp
from beams import Modal, cantilever, distances, harmonic_response
from built import system_of

import ltpfloq as lf

SEARCHES = {"rightmost": lf.rightmost_modes, "dominant": lf.dominant_modes}


def rod(n, periodic=True, E=None):
    """Heat in a rod whose conductivity pulses, so that the exponents are those of its mean."""
    A = (n + 1) ** 2 / np.pi**2 * sp.diags([1.0, -2, 1], [-1, 0, 1], (n, n))
    port = np.exp(-np.arange(n) / n)
    exponents = -((2 * (n + 1) / np.pi * np.sin(np.pi * np.arange(1, 3) / (2 * n + 2))) ** 2)
    terms = [A, (A / 4, lambda t: np.cos(5 * t))] if periodic else A
    return lf.LTPSystem(terms, port, port, E, omega=5.0), exponents


@pytest.mark.parametrize(
    ("job", "n", "periodic", "route"),
    [
        ("rightmost", 6, True, "dense"),
        ("dominant", 6, True, "dense"),
        ("rightmost", 3000, True, "projection"),
        ("dominant", 3000, True, "projection"),
        ("rightmost", 3000, False, "cayley"),
        ("dominant", 3000, False, "sadpa"),
    ],
)
def test_the_structure_chooses(job, n, periodic, route):
    system, exponents = rod(n, periodic)
    modes = SEARCHES[job](system, 1)
    assert (modes.route, modes.complete) == (route, True)
    np.testing.assert_allclose(modes.exponents, exponents[:1], 1e-7)


@pytest.mark.parametrize(
    ("job", "method"),
    [
        *(("rightmost", method) for method in ("dense", "projection", "period-map", "cayley")),
        *(("dominant", method) for method in ("dense", "projection", "sadpa", "dpa")),
    ],
)
def test_a_method_forces_its_route(job, method):
    system, exponents = rod(8, periodic=method != "cayley")
    modes = SEARCHES[job](system, 1, method=method)
    assert modes.route == method
    np.testing.assert_allclose(modes.exponents, exponents[:1], 1e-7)


@pytest.mark.parametrize("options", [{"max_iterations": 50}, {"tol": 1e-4}, {"solver": "lu"}])
@pytest.mark.parametrize(("n", "route"), [(6, "dense"), (3000, "projection")])
def test_no_other_argument_changes_the_route(n, route, options):
    system, exponents = rod(n)
    modes = lf.dominant_modes(system, 1, **options)
    assert modes.route == route
    np.testing.assert_allclose(modes.exponents, exponents[:1], 1e-4)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("job", "method", "options", "message"),
    [
        ("rightmost", "sadpa", {}, "method must be"),
        ("dominant", "cayley", {}, "method must be"),
        ("rightmost", "cayley", {}, "needs a time-invariant system"),
        ("rightmost", "period-map", {"periodic": False}, "needs a periodic system"),
        ("dominant", "projection", {"E": np.diag([1.0, 1, 1, 0])}, "regular E"),
        ("rightmost", "projection", {"E": -np.eye(4)}, "dissipative"),
    ],
)
def test_a_method_that_does_not_suit_is_refused(job, method, options, message):
    with pytest.raises(lf.InputError, match=message):
        SEARCHES[job](rod(4, **options)[0], 1, method=method)


@pytest.mark.parametrize("job", [*SEARCHES.values(), lf.reduce])
@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "high"])
def test_a_bad_band_is_refused(job, limit):
    with pytest.raises(lf.InputError, match="max_frequency"):
        job(rod(4)[0], 1, max_frequency=limit)


@pytest.mark.parametrize("job", SEARCHES)
@pytest.mark.parametrize(("elements", "route"), [(4, "dense"), (50, "projection")])
def test_a_band_holds_only_its_own_modes(job, elements, route):
    beam = cantilever(elements, omega=235.0)
    modes = SEARCHES[job](system_of(beam), 4, max_frequency=1e3)
    assert (modes.route, modes.complete, modes.max_frequency) == (route, True, 1e3)
    np.testing.assert_allclose(np.sort(abs(modes.exponents.imag)), [91, 91, 569, 569], 0.02)
    assert distances(modes.exponents, Modal(beam).exponents(), beam.omega).max() < 1e-3


def test_a_model_for_a_band_is_accurate_there_and_no_larger():
    beam = cantilever(omega=235.0)
    whole, band = (lf.reduce(system_of(beam), error=1e-4, max_frequency=f) for f in (None, 300.0))
    assert band.order <= whole.order
    points = 1j * np.array([10.0, 90.8, 250.0])
    true = np.array([harmonic_response(beam, s, 2) for s in points])
    for model in (whole, band):
        assert abs(model.phv(points, 2)[..., 0, 0] - true).max() <= 1e-4 * abs(true).max()
