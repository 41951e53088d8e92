"""The bounds above a structure's band."""

import ltpfloq as lf
from benchmarks.field import unseen


def test_dashpots_do_not_hide_the_damping_that_grows_with_frequency():
    """A thin Mindlin panel is so ill-conditioned that Lanczos must not update its products."""
    modes = lf.rightmost_modes(unseen.first((20, 14)).system(), 4)
    assert (modes.complete, modes.verdict) == (True, "unstable")
