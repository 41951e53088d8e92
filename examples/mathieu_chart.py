"""The stability chart of y'' + (a - 2 q cos 2t) y = 0, from sweeps in a.

The edges of the tongues are Mathieu's characteristic values, which SciPy knows.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import mathieu_a, mathieu_b

import ltpfloq as lf


def mathieu(q, a):
    stiffness = {-1: np.array([[-q]]), 0: np.array([[a]]), 1: np.array([[-q]])}
    return lf.LTPSystem.second_order(None, None, stiffness, period=np.pi)


a_values, q_values = np.linspace(-1.9, 7.9, 29), np.linspace(0.15, 3.15, 11)
sweeps = [lf.sweep(partial(mathieu, q), a_values, count=2, which="rightmost") for q in q_values]
growth = np.array([np.nanmax(sweep.exponents.real, axis=1) for sweep in sweeps])
unstable = np.array([sweep.verdicts for sweep in sweeps]) == "unstable"


def edges(q):
    """a0 < b1 < a1 < b2 < ...: the equation is stable from each a to the next b."""
    return [value for r in range(4) for value in (mathieu_a(r, q), mathieu_b(r + 1, q))]


expected = np.array([np.searchsorted(edges(q), a_values) % 2 == 0 for q in q_values])
wrong = np.sum(unstable != expected)
print(f"{unstable.sum()} of {unstable.size} points are unstable; {wrong} disagree with the edges")
assert wrong == 0

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
picture = axes.pcolormesh(a_values, q_values, np.where(unstable, growth, np.nan), cmap="YlOrRd")
figure.colorbar(picture, label="growth rate Re λ")
fine = np.linspace(0, 3.3, 100)
axes.plot(np.transpose(edges(fine)), fine, "k", linewidth=1)
axes.set(title="Mathieu's equation: unstable points, and the exact edges", xlabel="a", ylabel="q")
axes.set(xlim=(-2.1, 8.1), ylim=(0, 3.3))
figure.savefig("mathieu_chart.png")
