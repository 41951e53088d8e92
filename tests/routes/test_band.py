"""The bounds above a structure's band."""

import pytest

import ltpfloq as lf
from benchmarks.field import unseen


def test_dashpots_do_not_hide_the_damping_that_grows_with_frequency():
    """A thin Mindlin panel is so ill-conditioned that Lanczos must not update its products."""
    modes = lf.rightmost_modes(unseen.first((20, 14)).system(), 4)
    assert (modes.complete, modes.verdict) == (True, "unstable")


@pytest.mark.slow
def test_a_band_that_holds_mixed_modes_is_not_called_complete():
    """The most dominant modes lie near 41, and are made of undamped ones up to 110."""
    with pytest.warns(lf.AccuracyWarning, match="mixes the modes"):
        modes = lf.dominant_modes(lf.models.membrane(100), 2, tol=0.1, max_frequency=45)
    assert not modes.complete
