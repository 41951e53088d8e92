"""The ways to a list of modes. A small system is solved densely, unless a route forbids that."""

from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import pytest

import ltpfloq as lf
from ltpfloq.modes import dominant, rightmost
from ltpfloq.routes.plan import plan


@contextmanager
def without(*names):
    """Take these routes out of the plan, so that a small system goes the way of a large one."""

    def fewer(*arguments):
        return [step for step in plan(*arguments) if step.route not in names]

    with mock.patch.object(dominant, "plan", fewer), mock.patch.object(rightmost, "plan", fewer):
        yield


@dataclass(frozen=True)
class Route:
    name: str
    job: str  # "dominant", "rightmost" or "all"
    left_out: tuple = ()

    @property
    def dense(self):
        return not self.left_out

    def __call__(self, system, count, **options):
        if self.job == "all":
            return lf.all_modes(system, **options)
        with without(*self.left_out):
            search = lf.dominant_modes if self.job == "dominant" else lf.rightmost_modes
            return search(system, count, **options)


ROUTES = {
    route.name: route
    for route in (
        Route("default", "dominant"),
        Route("large", "dominant", ("dense",)),
        Route("sadpa", "dominant", ("dense", "projection")),
        Route("rightmost", "rightmost"),
        Route("rightmost-large", "rightmost", ("dense",)),
        Route("rightmost-stepped", "rightmost", ("dense", "projection")),
        Route("all", "all"),
    )
}
SPARSE = [route for route in ROUTES.values() if not route.dense]


def routes(*names, slow=()):
    """Run a test on the routes named, by default on all, as its argument `route`."""
    marks = {name: [pytest.mark.slow] for name in slow}
    chosen = [pytest.param(ROUTES[n], id=n, marks=marks.get(n, [])) for n in names or ROUTES]
    return pytest.mark.parametrize("route", chosen)
