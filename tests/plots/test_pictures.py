"""What each picture shows, read back from its axes."""

import io

import numpy as np
import pytest

import ltpfloq as lf
from ltpfloq import plots

plt = pytest.importorskip("matplotlib.pyplot")
POLES = np.array([-1.0, -2.0, -50.0])
TIMES = np.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def diagonal(poles, **options):
    return lf.LTPSystem(np.diag(poles), np.ones(len(poles)), np.ones(len(poles)), **options)


def model(poles, B=(1.0,), **fields):
    """Each state has the output 1 and an input with the harmonics B."""
    B = np.tile(np.array(B, complex), (len(poles), 1, 1))
    return lf.ReducedModel(R=np.diag(poles), B=B, C=np.ones((1, len(poles), 1)), **fields)


def curves(ax):
    return [line.get_xydata() for line in ax.lines if len(line.get_xdata())]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_exponents_are_sized_by_dominance_and_coloured_by_stability():
    (ax,) = plots.exponents(lf.all_modes(diagonal([*POLES, 4.0]))).axes
    stable, unstable = ax.collections
    assert np.allclose(stable.get_offsets()[:, 0], POLES)
    assert np.allclose(unstable.get_offsets(), [[4, 0]])
    assert (np.diff(stable.get_sizes()) < 0).all()
    assert legend(ax) == ["dominance 1", "dominance 0.02", "stable", "unstable"]


def test_exponents_over_many_decades_stay_apart():
    (ax,) = plots.exponents(lf.all_modes(lf.LTPSystem(np.diag([-1e-4, -1e-3, -1e4])))).axes
    ax.get_xlim()  # settles the limits
    x = (ax.transData + ax.transAxes.inverted()).transform(ax.collections[0].get_offsets())[:, 0]
    assert abs(np.diff(x)).min() > 0.05


def test_a_huge_multiplier_leaves_the_circle_visible():
    (ax,) = plots.multipliers(lf.all_modes(diagonal([-1.0, 30.0], period=1.0))).axes
    assert np.allclose(np.hypot(*curves(ax)[0].T), 1)
    assert np.allclose([c.get_offsets()[0, 0] for c in ax.collections], [np.exp(-1), 4])
    assert "beyond 4" in ax.get_title()


def test_convergence_marks_the_iterations_that_found_modes():
    modes = lf.dominant_modes(diagonal(-np.arange(1.0, 21)), 2, method="sadpa", engine="scipy")
    (ax,) = plots.convergence(modes).axes
    residuals, found = curves(ax)
    assert len(residuals) == len(modes.history)
    assert modes.iterations in found[:, 0]


def test_bode_of_one_response_has_gain_and_phase():
    frequencies = np.array([0.01, 1, 100])
    gains, phases = plots.bode(diagonal([-1.0]), frequencies).axes
    assert np.allclose(curves(gains)[0][:, 1], 1 / np.hypot(1, frequencies))
    assert np.allclose(curves(phases)[0][:, 1], -np.degrees(np.arctan(frequencies)))
    assert (gains.get_xscale(), gains.get_yscale(), len(curves(gains))) == ("log", "log", 1)


def test_bode_of_full_and_reduced_has_their_difference():
    frequencies = np.array([0.1, 1, 10])
    gains, errors = plots.bode([diagonal(POLES), model(POLES[:2])], frequencies).axes
    assert np.allclose(curves(errors)[0][:, 1], 1 / np.hypot(50, frequencies))
    assert legend(gains) == ["full, n = 3", "modal, order 2"]


def test_bode_finds_the_sharp_peak_of_each_harmonic():
    gains, _ = plots.bode(model([-1e-4 + 3j], B=[0.2, 1, 0.1], omega=40.0)).axes
    peaks = [curve[np.nanargmax(curve[:, 1])] for curve in curves(gains)[:2]]
    assert np.allclose(peaks, [[3, 1e4], [43, 2e3]])
    assert legend(gains) == ["harmonic 0", "harmonic -1", "harmonic +1"]


def test_error_against_order_has_a_sorted_line_for_each_method():
    cases = [(3, "modal", 0.0), (1, "modal", 0.5), (2, "balanced", 1e-3)]
    models = [model(POLES[:r], method=method, error_estimate=e) for r, method, e in cases]
    (ax,) = plots.error_against_order(models).axes
    assert [curve.tolist() for curve in curves(ax)] == [[[1, 0.5], [3, 1e-12]], [[2, 1e-3]]]
    assert legend(ax) == ["modal", "balanced"]


def test_diagnosis_sets_dominance_beside_the_hankel_values():
    decay, errors = plots.diagnosis(lf.diagnose(diagonal(POLES))).axes
    peak, hankel = -(1 / POLES).sum(), np.linalg.eigvalsh(-1 / np.add.outer(POLES, POLES))[::-1]
    assert np.allclose([c[:, 1] for c in curves(decay)], np.array([-1 / POLES, hankel]) / peak)
    assert np.allclose(curves(errors)[0][:3, 1], [1, 0.52 / peak, 0.02 / peak])


def test_time_responses_and_their_difference_under_any_names():
    y = np.column_stack([TIMES, TIMES**2])
    figure = plots.time_response(
        TIMES, {"_full": y, "$a^$": y + np.array([3, 4])}, ["cost $", "_x"]
    )
    top, below = figure.axes
    assert np.allclose(curves(top)[1][:, 1], TIMES**2)
    assert np.allclose(curves(below)[0][:, 1], 5)
    assert len(legend(top)) == 4
    figure.savefig(io.BytesIO(), format="svg")


def test_the_callers_axes_are_used():
    figure, axes = plt.subplots(2)
    assert plots.time_response(TIMES, TIMES, ax=axes[1]) is figure
    assert [len(curves(ax)) for ax in axes] == [0, 1]
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plots.exponents(POLES), "must be Modes"),
        (lambda: plots.multipliers(lf.all_modes(diagonal(POLES))), "no period"),
        (lambda: plots.convergence(lf.all_modes(diagonal(POLES))), "no history"),
        (lambda: plots.bode(diagonal(POLES)), "frequencies must be given"),
        (lambda: plots.bode(model(POLES), input=1), "input must be below 1"),
        (lambda: plots.bode(model(POLES), ax=[]), "ax must be 2"),
        (lambda: plots.bode({"a": np.ones((2, 1, 1, 1))}, [1, 2]), "must have shape"),
        (lambda: plots.error_against_order([model(POLES)]), "with an error_estimate"),
        (lambda: plots.diagnosis(model(POLES)), "what diagnose returns"),
        (lambda: plots.time_response(TIMES, TIMES[1:]), "one shape"),
    ],
)
def test_bad_arguments(draw, cause):
    with pytest.raises(lf.InputError, match=cause):
        draw()
    assert plt.get_fignums() == []
