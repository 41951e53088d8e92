"""Parameter sweeps, against exponents in closed form."""

import numpy as np
import pytest

import ltpfloq as lf
import reference_systems as ref
from ltpfloq.modes import sweep as sweep_module
from ltpfloq.system.team import Team

pytestmark = pytest.mark.three_ranks

# Nearly parallel eigenvectors: only the left ones can tell the modes apart.
SHAPES = np.array([[1.0, 1.0, 0.0], [0.0, 0.05, 1.0], [0.1, 0.1, 1.0]])
VALUES = np.linspace(0.1, 0.9, 6)


def rates(value):
    """Two exponents that cross at 0.5, and one that stays behind them."""
    return np.array([-1 - value, -2 + value, -4.0])


def crossing(value, weights=(1, 1, 1), **options):
    """A(t) = (1 + 0.3 cos ωt) A0 has the exponents of A0; ω changes with the value too."""
    shapes = SHAPES + 0.01 * value * np.eye(3)
    inverse = np.linalg.inv(shapes)
    mean = shapes * rates(value) @ inverse
    A = {-1: 0.15 * mean, 0: mean, 1: 0.15 * mean}
    return lf.LTPSystem(A, shapes @ weights, inverse.sum(axis=0), omega=3 + value, **options)


@pytest.mark.mpi
@pytest.mark.parametrize("which", ["dominant", "rightmost"])
def test_branches_keep_their_identity_where_exponents_cross(which, engine):
    result = lf.sweep(lambda value: crossing(value, engine=engine), VALUES, 2, which=which)
    expected = np.array([rates(value)[:2] for value in VALUES])
    np.testing.assert_allclose(result.exponents, expected, rtol=1e-7)
    periods = 2 * np.pi / (3 + VALUES[:, None])
    np.testing.assert_allclose(result.multipliers, np.exp(expected * periods), rtol=1e-6)
    assert result.verdicts == ["stable"] * len(VALUES)
    assert result.complete.all()


def test_a_mode_that_enters_the_list_starts_a_branch_of_its_own():
    result = lf.sweep(crossing, VALUES, 1, which="rightmost")
    expected = np.array([rates(value)[:2] for value in VALUES])
    expected[3:, 0] = expected[:3, 1] = np.nan
    np.testing.assert_allclose(result.exponents.real, expected, rtol=1e-7)
    np.testing.assert_array_equal(np.isnan(result.exponents.imag), np.isnan(expected))


@pytest.mark.mpi
@pytest.mark.parametrize("values", [VALUES, VALUES[2:4], VALUES[:1]])
def test_groups_share_the_values_and_join_their_branches(values):
    world, seen = Team.of(), []
    for groups in {min(2, world.size), world.size}:
        seen.clear()
        result = lf.sweep(
            crossing, values, 2, groups=groups, callback=lambda value, _: seen.append(value)
        )
        np.testing.assert_allclose(result.exponents, [rates(v)[:2] for v in values], rtol=1e-7)
        shares = {tuple(share) for share in world.allgather(seen)}
        assert len(shares) == min(groups, len(values))
        assert sorted(value for share in shares for value in share) == list(values)


@pytest.mark.mpi
def test_an_error_in_one_group_reaches_all_ranks():
    def build(value, comm):
        return crossing(value, comm=comm) if value < 0.8 else None

    with pytest.raises(lf.InputError, match="must return an LTPSystem"):
        lf.sweep(build, VALUES, 1, groups=Team.of().size)


def test_warm_starts_save_solves_and_change_no_answer():
    def build(stir):
        return lf.models.stirred(16, stir)

    result = lf.sweep(build, [0.98, 1.0], 3, method="sadpa")
    ref.assert_exponents(result.exponents[1], ref.REFERENCES["stirred16"].exponents[:3])
    assert result.solves[1] < result.solves[0]


def test_a_value_that_fails_is_marked_and_the_rest_are_kept(monkeypatch):
    def search(system, **options):
        if system.omega == 3 + VALUES[1]:
            raise lf.ConvergenceError("stalled")
        return lf.dominant_modes(system, **options)

    monkeypatch.setattr(sweep_module, "dominant_modes", search)
    with pytest.warns(lf.AccuracyWarning, match="stalled"):
        result = lf.sweep(crossing, VALUES[:3], 1)
    assert result.verdicts == ["stable", "unknown", "stable"]
    assert list(result.complete) == [True, False, True]
    assert np.isnan(result.exponents[1]).all()
    assert np.nanmax(result.exponents[2].real) == pytest.approx(rates(VALUES[2])[0])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((crossing, []), {}, "values"),
        ((crossing, 0.5), {}, "values"),
        ((3, VALUES), {}, "build"),
        ((crossing, VALUES, 0), {}, "count"),
        ((crossing, VALUES), {"which": "leftmost"}, "which"),
        ((crossing, VALUES), {"groups": 0}, "groups"),
        ((crossing, VALUES), {"groups": 99}, "groups"),
        ((crossing, VALUES), {"callback": 1}, "callback"),
        ((crossing, VALUES), {"checkpoint": "modes.npz"}, "checkpoint"),
        ((lf.models.pulsed, [1, 2], 1), {}, "states"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, options, message):
    with pytest.raises(lf.InputError, match=message):
        lf.sweep(*arguments, **options)
