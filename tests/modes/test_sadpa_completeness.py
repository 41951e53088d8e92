"""Modes that hide from SADPA: behind poor functions, in blends of weak modes, or in a restart."""

import numpy as np
import pytest

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.modes import pursuit, ritz_search

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("name", "seed"), [("bips98_606", 2), ("bips98_606", 7), ("mna1", 1), ("mna1", 5)]
)
def test_renumbering_the_states_loses_no_peak(data, name, seed):
    listed = ref.REFERENCES[name]
    system = ref.public_matrices(data, name).renumbered(seed).system()
    modes = lf.dominant_modes(system, len(listed.exponents))
    listed.check(modes)
    assert modes.complete


@slow
def test_very_sharp_peaks_that_outgrow_the_spaces_are_doubted(data, monkeypatch):
    monkeypatch.setattr(ritz_search, "LARGEST_IF_SHARP", ritz_search.LARGEST_SPACE)
    system = ref.public_matrices(data, "mna1").renumbered(5).system()
    with pytest.warns(lf.AccuracyWarning, match="may be incomplete"):
        modes = lf.dominant_modes(system, 2)
    assert not modes.complete


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("m", "probe"),
    [
        (40, (12, 17)),
        pytest.param(100, (31, 43), marks=slow),
        pytest.param(100, (70, 55), marks=slow),
    ],
)
def test_point_ports_on_a_fine_mesh(m, probe):
    """Thousands of weak modes blend into poles that are stronger than the wanted ones."""
    plain, truth = ref.point_heat(m, (31 * m // 100, 43 * m // 100), probe)
    modes = lf.dominant_modes(plain.system(), 10, method="sadpa")
    ref.assert_exponents(modes.exponents, truth.exponents[:10])
    np.testing.assert_allclose(modes.dominance, truth.dominance[:10], rtol=1e-6)
    assert modes.complete


def test_blends_that_are_left_untried_are_reported(monkeypatch):
    monkeypatch.setattr(pursuit, "HUNCHES", 2)
    plain, _ = ref.point_heat(40, (12, 17), (12, 17))
    with pytest.warns(lf.AccuracyWarning, match="could not be told apart"):
        modes = lf.dominant_modes(plain.system(), 10, method="sadpa")
    assert not modes.complete


@pytest.mark.parametrize("count", [4, 8])
def test_restarts_lose_no_mode(monkeypatch, count):
    monkeypatch.setattr(ritz_search, "LARGEST_SPACE", 130)
    plain, truth = ref.point_heat(30, (9, 13), (21, 16))
    modes = lf.dominant_modes(plain.system(), count, method="sadpa")
    ref.assert_exponents(modes.exponents, truth.exponents[:count])


@slow
@pytest.mark.parametrize(
    ("seed", "n", "options"),
    [(1, 150, {"modulation": 0.4, "mass": True}), (60, 350, {"modulation": 0.5})],
)
def test_a_fast_mode_among_many_weak_ones(seed, n, options):
    made = ref.manufactured(seed, n, "diffusive", **options)
    modes = lf.dominant_modes(made.system(), 10, method="sadpa")
    ref.assert_exponents(modes.exponents, made.exponents[:10], omega=made.plain.omega)


@pytest.mark.parametrize(
    ("seed", "method"),
    [(8, "sadpa"), pytest.param(3, "sadpa", marks=slow), pytest.param(3, "auto", marks=slow)],
)
def test_ill_conditioned_modes_that_cancel_on_the_imaginary_axis(seed, method):
    plain = ref.steady_flow(28, seed)
    truth = ref.hill_modes(plain, 0)
    assert truth.exponents[0].real < -60
    modes = lf.dominant_modes(plain.system(), 3, method=method)
    splits_a_pair = np.isclose(truth.exponents[2], truth.exponents[3].conjugate())
    ref.assert_exponents(modes.exponents, truth.exponents[: 3 + splits_a_pair])


@slow
@pytest.mark.mpi
def test_the_default_finds_them_beyond_the_dense_method(engine):
    plain = ref.steady_flow(40, 3)
    truth = ref.hill_modes(plain, 0).exponents[:10]
    assert truth.real.min() < -130
    ref.assert_exponents(lf.dominant_modes(plain.system(engine=engine)).exponents[:10], truth)
