"""SADPA and DPA on the reference systems, and the options of a search."""

import logging

import numpy as np
import pytest

import ltpfloq as lf
import reference_systems as rs
from ltpfloq.engines.selection import select_engine
from ltpfloq.modes import ritz_search
from ltpfloq.modes.request import SearchRequest
from ltpfloq.modes.sadpa import sadpa

slow = pytest.mark.slow


def search(system, count, **options):
    return lf.dominant_modes(system, count, method="sadpa", **options)


def internal_search(system, **request):
    with select_engine(system._core) as engine:
        return sadpa(system._core, engine, SearchRequest(**request))


@pytest.mark.parametrize("count", [5, pytest.param(10, marks=slow)])
def test_the_published_example_takes_no_more_than_the_published_iterations(engine, count):
    modes = search(lf.models.paper(1000, engine=engine), count, shifts=-0.1, tol=1e-8)
    rs.assert_exponents(modes.exponents, rs.paper_exponents()[:count])
    np.testing.assert_allclose(modes.dominance, np.sqrt(1.5) / -modes.exponents.real, rtol=1e-6)
    assert modes.iterations <= rs.PAPER["iterations"][count]
    assert modes.residuals.max() <= 1e-8
    assert rs.biorthogonality_error(modes) < 1e-6
    assert modes.complete
    assert "probes" in modes.evidence

    history = modes.history
    assert len(history) == modes.iterations + modes.check_iterations
    assert history[0].shift == -0.1
    assert history[modes.iterations - 1].found == count > history[modes.iterations - 2].found
    assert history[modes.iterations - 1].value == pytest.approx(modes.exponents[-1])


@pytest.mark.parametrize(
    "name",
    [
        *("penzl", "zhou_hagiwara", "markus_yamabe", "mathieu", "van_der_pol"),
        *(pytest.param(n, marks=slow) for n in ("stiff", "stirred16", "membrane11", "pulsed12")),
    ],
)
def test_listed_modes(name):
    reference = rs.REFERENCES[name]
    modes = search(reference.system(), len(reference.exponents))
    reference.check(modes)
    assert modes.complete


def test_a_sharp_peak_between_the_probes_of_a_band_is_not_missed():
    """The fifth pair is 14% ahead of a slower one, and lies far from every pole found before."""
    listed = rs.REFERENCES["membrane11"]
    rs.assert_exponents(search(listed.system(), 10).exponents, listed.exponents[:10])


@pytest.mark.parametrize(
    "name",
    [
        *("building", "cdplayer", "heat", "pde"),
        *(pytest.param(n, marks=slow) for n in ("rail_5177", "bips98_606", "mna1")),
    ],
)
def test_listed_poles_of_public_models_need_no_shifts(name, data):
    reference = rs.REFERENCES[name]
    modes = search(reference.system(data=data), len(reference.exponents))
    reference.check(modes)
    assert modes.complete


@slow
def test_a_wind_turbine_is_as_accurate_as_its_snapshots(data):
    reference = rs.REFERENCES["cart3"]
    with pytest.warns(lf.AccuracyWarning, match="samples"):
        modes = search(reference.system(data=data), len(reference.exponents))
    reference.check(modes)
    assert modes.complete


@slow
@pytest.mark.parametrize("measure", ["hext", "phv"])
def test_the_measure_decides_the_order(measure):
    reference = rs.REFERENCES["stirred16"]
    order = np.argsort(-reference.dominance[measure], kind="stable")[:9]
    modes = search(reference.system(), 9, dominance=measure)
    rs.assert_exponents(modes.exponents, reference.exponents[order])
    np.testing.assert_allclose(modes.dominance, reference.dominance[measure][order], rtol=5e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["sadpa", "dpa"])
@pytest.mark.three_ranks
def test_a_rank_may_own_no_rows(engine, method):
    reference = rs.REFERENCES["zhou_hagiwara"]
    modes = lf.dominant_modes(reference.system(engine=engine), 2, method=method)
    rs.assert_exponents(modes.exponents, reference.exponents, 1e-7, omega=2, ordered=False)


@pytest.mark.mpi
@pytest.mark.parametrize("modulation", [0, 0.3])
@pytest.mark.three_ranks
def test_several_ports_and_a_mass_matrix_on_any_partition(engine, modulation):
    truth = rs.manufactured(3, 13, "mixed", modulation=modulation, inputs=2, outputs=3, mass=True)
    modes = search(truth.system(engine=engine), 2)
    omega = truth.plain.omega
    rs.assert_exponents(modes.exponents, truth.exponents[: len(modes)], 1e-7, omega=omega)
    np.testing.assert_allclose(modes.dominance, truth.dominance[: len(modes)], rtol=1e-6)


@pytest.mark.parametrize("modulation", [0, pytest.param(0.5, marks=slow)])
@pytest.mark.parametrize(("seed", "spectrum"), list(enumerate(rs.SPECTRA)))
def test_random_systems_with_exact_modes(seed, spectrum, modulation):
    truth = rs.manufactured(seed, 40, spectrum, modulation=modulation, real=seed != 3)
    modes = search(truth.system(), 6)
    rs.assert_exponents(modes.exponents, truth.exponents[: len(modes)], omega=truth.plain.omega)
    assert modes.complete


def test_many_ports_are_sampled():
    truth = rs.manufactured(7, 60, "diffusive", modulation=0, inputs=20, outputs=12)
    rs.assert_exponents(search(truth.system(), 4).exponents, truth.exponents[:4])


def test_restarts_bound_the_spaces_and_lose_no_mode(monkeypatch):
    monkeypatch.setattr(ritz_search, "LARGEST_SPACE", 30)
    sizes, make_room = [], ritz_search.RitzSearch.make_room

    def watched(self, shift):
        make_room(self, shift)
        sizes.append(self.projection.size)

    monkeypatch.setattr(ritz_search.RitzSearch, "make_room", watched)
    truth = rs.manufactured(1, 150, "mixed", modulation=0)
    modes = search(truth.system(), 6)
    rs.assert_exponents(modes.exponents, truth.exponents[: len(modes)])
    assert max(sizes) <= 30
    assert (np.diff(sizes) < 0).any()


def test_known_modes_are_kept_and_the_rest_found():
    truth = rs.manufactured(2, 50, "diffusive", modulation=0)
    system, counts = truth.system(), []
    first = internal_search(system, count=4, on_converged=lambda found: counts.append(found.count))
    assert counts == list(range(1, len(counts) + 1))
    assert len(counts) >= 4
    again = internal_search(system, count=4, known=first._blocks)
    assert again.iterations == 0
    rest = internal_search(system, count=3, known=first._blocks[1:])
    rs.assert_exponents(rest.exponents, truth.exponents[:3])


def test_guesses_from_a_nearby_system_save_iterations():
    def system(stir):
        return lf.models.stirred(4, stir=stir)

    cold = internal_search(system(0.21), count=3)
    warm = internal_search(
        system(0.21), count=3, guesses=internal_search(system(0.2), count=3)._blocks
    )
    truth = rs.hill_modes(rs.stirred_matrices(4, 0.21), 6)
    rs.assert_exponents(warm.exponents, truth.exponents[: len(warm)])
    assert warm.iterations < cold.iterations


def test_progress_is_logged_and_a_second_call_repeats_the_first(caplog):
    system = rs.manufactured(5, 30, modulation=0).system()
    with caplog.at_level(logging.INFO, "ltpfloq"):
        first = search(system, 3)
    assert "residual" in caplog.text
    assert "converged" in caplog.text
    np.testing.assert_array_equal(search(system, 3).exponents, first.exponents)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["sadpa", "dpa"])
def test_the_iteration_limit_raises_with_the_converged_modes(engine, method):
    system = lf.models.paper(21, engine=engine)
    with pytest.raises(lf.ConvergenceError, match="raise max_iterations") as caught:
        lf.dominant_modes(system, 10, shifts=-2e-4, method=method, max_iterations=9)
    modes = caught.value.modes
    assert 0 < len(modes) < 10
    assert not modes.complete
    assert rs.exponent_errors(rs.paper_exponents(21), modes.exponents).max() < 1e-6


def test_a_limit_that_cuts_the_check_short_is_a_warning():
    truth = rs.manufactured(2, 50, "diffusive", modulation=0)
    needed = search(truth.system(), 2).iterations
    with pytest.warns(lf.AccuracyWarning, match="may be incomplete"):
        modes = search(truth.system(), 2, max_iterations=needed + 1)
    assert not modes.complete


def test_dpa_moves_towards_the_dominant_modes_and_claims_no_more(engine):
    modes = lf.dominant_modes(lf.models.paper(100, engine=engine), 1, shifts=-0.1, method="dpa")
    assert rs.exponent_errors(rs.paper_exponents(100), modes.exponents).max() < 1e-7
    assert modes.exponents[0].real > -0.1
    assert modes.history[0].shift == -0.1
    assert not modes.complete


def test_dpa_deflates_and_leaves_the_real_axis():
    truth = rs.manufactured(4, 6, "oscillatory", inputs=2, outputs=2)
    modes = lf.dominant_modes(truth.system(), 6, method="dpa")
    rs.assert_exponents(modes.exponents, truth.exponents, omega=truth.plain.omega)
