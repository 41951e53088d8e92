"""The listed answers.

Credit for the public models: building, cdplayer, heat, pde and mna1 are from the SLICOT collection
(Chahlaoui and Van Dooren); rail is Benner and Saak's steel profile; bips98_606 is by Freitas,
Rommes and Martins; cart3 is NREL's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import ltpfloq as lf

from . import literature
from .comparison import assert_exponents, with_conjugates
from .plain import paper_exponents


@dataclass
class Reference:
    """A system and its leading exponents."""

    build: Callable
    source: str  # "exact", "published" or "computed"
    exponents: np.ndarray  # most dominant first if `ranked`, otherwise rightmost first
    dominance: dict = field(default_factory=dict)  # measure -> values for the first exponents
    tol: float = 1e-6
    absolute: bool = False
    omega: float | None = None  # if set, exponents agree only modulo i omega
    ranked: bool = True
    needs_data: bool = False

    def system(self, engine=None, data=None, **options):
        """Build it; `data` is the folder of public models."""
        return self.build(*([data] if self.needs_data else []), engine=engine, **options)

    def check(self, modes, measure="energy"):
        """Assert that `modes` has the listed exponents, order and dominance."""
        assert_exponents(
            modes.exponents,
            self.exponents,
            self.tol,
            omega=self.omega,
            absolute=self.absolute,
            ordered=self.ranked,
        )
        listed = self.dominance.get(measure, [])
        np.testing.assert_allclose(modes.dominance[: len(listed)], listed, rtol=5e-5)


def _model(name, size, source, exponents, **dominance):
    def build(**options):
        return getattr(lf.models, name)(size, **options)

    return Reference(build, source, with_conjugates(*exponents), dominance)


def _small(build, source, period, exponents, **options):
    exponents = np.array(exponents, complex)
    return Reference(build, source, exponents, omega=2 * np.pi / period, ranked=False, **options)


def _public(name, exponents, leading=(), tol=1e-6):
    def build(data, **options):
        return literature.public_matrices(data, name).system(**options)

    exponents = with_conjugates(*exponents)
    return Reference(build, "computed", exponents, {"energy": leading}, tol, needs_data=True)


# fmt: off
# Computed, to about 1e-6. The first five are also the most dominant; the sixth is not dominant.
STIRRED_RIGHTMOST = {
    100: with_conjugates(-0.41008353, -1.05699505 + 0.66472521j, -1.93392312 + 1.26994379j,
                         -2.07151256, -3.01098200 + 1.81246236j, -3.33155129 + 0.60148781j),
    200: with_conjugates(-0.41011789, -1.05735105 + 0.66490966j, -1.93510308 + 1.27066311j,
                         -2.07308626, -3.01373166 + 1.81413090j, -3.33544608 + 0.60168059j),
}

# paper(1000). The iterations (count: limit, from the shift -0.1 at tolerance 1e-8) are published
# by Bender and Beattie; the rest is computed. The outputs are for u = exp(-t).
PAPER = {
    "iterations": {5: 14, 10: 25},
    "hinf_ext": 17785.485,
    "ten_mode_error": 8.977e-6,
    "times": [1.0, 5.0, 10.0],
    "full_output": [7.12289545, 2.1415426, 3.26140974],
    "ten_mode_output": [7.07021515, 2.14057171, 3.26140321],
}

# Computed; the last is also published.
ZHOU_HAGIWARA_NORMS = {"h2": 0.732291, "hinf": 0.86367, "hinf_with_unit_D": 1.764}

_PAIRS = [1, 2, 2, 2, 2, 2, 1]
REFERENCES = {
    "paper": _model(
        "paper", 1000, "exact", paper_exponents()[:10],
        energy=-np.sqrt(1.5) / paper_exponents()[:10], hext=-np.sqrt(1.5) / paper_exponents()[:10]),
    # hext and phv are listed in the order of energy, which is not their own.
    "stirred16": _model(
        "stirred", 16, "computed",
        [-0.408517029, -1.041036419 + 0.656223791j, -1.881416401 + 1.237078854j,
         -4.495881088 + 1.123616458j, -3.161530793 + 0.589500310j, -2.889649290 + 1.737187162j,
         -4.541791683],
        energy=np.repeat([4.59143e-3, 1.54440e-3, 4.80161e-4, 1.79579e-4, 1.73189e-4, 1.54653e-4,
                          1.42731e-4], _PAIRS),
        hext=np.repeat([4.59078e-3, 1.54545e-3, 4.80247e-4, 1.76470e-4, 1.80569e-4, 1.53279e-4,
                        1.52630e-4], _PAIRS),
        phv=np.repeat([4.56809e-3, 1.54074e-3, 4.77149e-4, 1.72400e-4, 1.58990e-4, 1.51989e-4,
                       1.46660e-4], _PAIRS)),
    "stirred100": _model(
        "stirred", 100, "computed", STIRRED_RIGHTMOST[100][[0, 1, 3]]),
    "stirred200": _model(
        "stirred", 200, "computed", STIRRED_RIGHTMOST[200][[0, 1, 3]]),
    "pulsed12": _model(
        "pulsed", 12, "computed",
        [-1.163867387, -2.608577268, -3.143119924, -4.587829805, -11.936390085, -10.491680204],
        energy=[1.63565e-3, 9.60349e-4, 3.00203e-4, 2.69035e-4, 1.11045e-4, 9.75789e-5]),
    "membrane11": _model(
        "membrane", 11, "computed",
        [-0.015824146 + 4.822231507j, -0.023104718 + 7.212810011j, -0.025678299 + 7.916266723j,
         -0.032883839 + 9.561650697j, -0.075030943 + 15.351527821j, -0.061777700 + 14.390534070j],
        energy=np.repeat([1.23741e-2, 7.28197e-3, 2.24742e-3, 1.87828e-3, 5.47065e-4, 5.41234e-4],
                         2)),
    "markus_yamabe": _small(literature.markus_yamabe, "exact", np.pi, [0.5 + 1j, -1 + 1j]),
    "stiff": _small(literature.stiff, "exact", 2 * np.pi, [0, -24]),
    # The multipliers are listed to 1e-4, which is 1e-4 / T in the exponents.
    "meissner": _small(
        literature.meissner, "computed", np.pi, np.log([-1.13882645 + 0j, -0.87809692]) / np.pi,
        tol=1e-4 / np.pi, absolute=True),
    "mathieu": _small(literature.mathieu, "computed", np.pi, [0, 0], tol=1e-4 / np.pi),
    "van_der_pol": _small(
        literature.van_der_pol, "computed", literature.VAN_DER_POL_PERIOD, [0, -1.0593769948]),
    "zhou_hagiwara": _small(literature.zhou_hagiwara, "exact", np.pi, [-1, -2]),
    # The three pairs tie, so their order is free.
    "penzl": Reference(
        lambda **options: literature.penzl_matrices().system(**options), "exact",
        with_conjugates(-1 + 100j, -1 + 200j, -1 + 400j), {"energy": [100] * 6}, ranked=False),
    "rail_5177": _public(
        "rail_5177",
        [-2.944074569e-5, -1.796809524e-5, -8.812889981e-5, -1.035923003e-3, -2.639187012e-4,
         -3.368171928e-4, -8.545389764e-4, -1.247884594e-3, -1.646348924e-3, -9.236401267e-4],
        [0.342322]),
    "rail_20209": _public(
        "rail_20209",
        [-2.94397155e-5, -1.79685268e-5, -8.80913836e-5, -1.03432521e-3, -2.63816792e-4,
         -3.36613805e-4, -8.53307549e-4, -1.24554416e-3, -1.64314014e-3, -9.21590275e-4]),
    "building": _public(
        "building",
        [-0.2618022772 + 5.229862024j, -0.3431182409 + 13.4789565j, -0.2656842523 + 5.892318824j,
         -0.3541162989 + 14.23216855j, -0.5639218116 + 24.50881462j],
        [4.8857e-3]),
    "cdplayer": _public(
        "cdplayer",
        [-0.2257059958 + 22.56933747j, -12.27087923 + 306.5398371j, -7.814300847 + 77.75147995j,
         -19.75752549 + 196.5835924j, -7.419636737 + 73.82472145j],
        [2.3198e6]),
    "heat": _public(
        "heat",
        [-0.09869403481, -0.3947520297, -1.578622412, -2.466145597, -4.831283959, -6.308321365,
         -9.849528618, -11.9128334, -16.6223252, -25.13478563],
        [0.076287]),
    "pde": _public(
        "pde", -353.3908076 + np.array([0, 30.02541136j, 55.47972603j, 72.48775533j]), [1953.3]),
    # It also has an unstable pole at +0.00294466.
    "bips98_606": _public(
        "bips98_606",
        [-0.09484401082 + 3.797071959j, -0.2249709007 + 6.037321677j, -0.07805536928 + 3.024729791j,
         -0.5075961547 + 6.588426055j, -0.1577556834 + 5.064983863j],
        [209.62]),
    "mna1": _public("mna1", [-4.3623e5 + 6.30195e12j], tol=1e-4),
    # From the monodromy matrix of the snapshots.
    "cart3": Reference(
        literature.cart3, "computed",
        with_conjugates(3.2e-5, -0.20077, -0.25618 + 16.7576j, -1.89781 + 16.3228j,
                        -2.15019 + 15.3195j, -2.15041 + 15.3202j),
        tol=1e-3, absolute=True, omega=4.36681, ranked=False, needs_data=True),
}
# fmt: on
