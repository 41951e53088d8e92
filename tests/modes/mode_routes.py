"""The ways to a list of modes. A small system is solved densely, unless a route forbids that."""

from dataclasses import dataclass
from unittest import mock

import pytest

import ltpfloq as lf
from ltpfloq.modes import basis_steps, rightmost

# Giving a limit keeps `dominant_modes` from the dense method.
_GENEROUS = 1000


@dataclass(frozen=True)
class Route:
    name: str
    job: str  # "dominant", "rightmost" or "all"
    dense: bool

    def __call__(self, system, count, **options):
        if self.job == "all":
            return lf.all_modes(system, **options)
        if self.name == "grown":
            with mock.patch.object(basis_steps, "_WHOLE_SPACE", 0):
                return ROUTES["large"](system, count, **options)
        if self.job == "dominant":
            extra = {"large": {"max_iterations": _GENEROUS}, "sadpa": {"method": "sadpa"}}
            return lf.dominant_modes(system, count, **extra.get(self.name, {}) | options)
        if self.dense:
            return lf.rightmost_modes(system, count, **options)
        with mock.patch.multiple(rightmost, SMALL=0, AFFORDABLE=0):
            return lf.rightmost_modes(system, count, **options)


ROUTES = {
    route.name: route
    for route in (
        Route("default", "dominant", True),
        Route("large", "dominant", False),
        Route("grown", "dominant", False),
        Route("sadpa", "dominant", False),
        Route("rightmost", "rightmost", True),
        Route("rightmost-large", "rightmost", False),
        Route("all", "all", True),
    )
}
SPARSE = [route for route in ROUTES.values() if not route.dense]


def routes(*names, slow=()):
    """Run a test on the routes named, by default on all, as its argument `route`."""
    marks = {name: [pytest.mark.slow] for name in slow}
    chosen = [pytest.param(ROUTES[n], id=n, marks=marks.get(n, [])) for n in names or ROUTES]
    return pytest.mark.parametrize("route", chosen)
