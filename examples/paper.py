"""Redraw the figures of the example in Bender and Beattie, "Partial Floquet Transformation and
Model Order Reduction of Linear Time-Periodic Systems": `python examples/paper.py [FOLDER]`.

The example is built from a known Floquet transformation, so every error here is measured against
its exact LTI extension, H_ext(s) = C (s - R)⁻¹ B.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg

import ltpfloq as lf

N = 1000
EXPONENTS = -np.concatenate([np.logspace(-4, 0, 10), np.logspace(3, 6, N - 10)])
AXIS = 1j * np.concatenate([[0], np.logspace(-5, 7, 150)])
ORDERS = np.arange(1, 21)


def exact_ports():
    """Harmonics -1, 0, 1 of P(t)⁻¹ b and of P(t)* c: 1 - sin t and 1 + sin t in alternate rows."""
    one, sine = np.array([0, 1, 0]), np.array([0.5j, 0, -0.5j])
    first = (np.arange(N) % 2 == 0)[:, None]
    return one - first * sine, (one + ~first * sine).conj().T


def transfer(poles, B, C):
    """C (s - diag(poles))⁻¹ B along the imaginary axis."""
    return (C / (AXIS[:, None, None] - poles)) @ B


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def balanced_truncations(B, C):
    """The transfer functions of the extension's balanced truncations, by the square-root method."""

    def gramian_factor(ports):
        # The trapezoidal rule in log t. Forming the Gramian would lose the small Hankel values.
        step = 0.3
        times = np.exp(np.arange(-36, 13, step))
        return np.hstack(
            [np.sqrt(step * t) * np.exp(EXPONENTS * t)[:, None] * ports for t in times]
        )

    reach, observe = gramian_factor(B), gramian_factor(C.conj().T)
    U, hankel, Vh = linalg.svd(observe.conj().T @ reach)
    for r in ORDERS:
        V = reach @ Vh[:r].conj().T / np.sqrt(hankel[:r])
        W = (observe @ U[:, :r] / np.sqrt(hankel[:r])).conj().T
        poles, X = linalg.eig((W * EXPONENTS) @ V)
        yield transfer(poles, linalg.solve(X, W @ B), C @ V @ X)


def draw_search(modes, title, axes):
    """The iterates among the true exponents, beside their residuals."""
    iterates = np.array([step.value for step in modes.history[: modes.iterations]])
    steps = np.arange(1, len(iterates) + 1)
    axes[0].hlines(-EXPONENTS[:10], 0, len(steps) + 1, color="0.75", label="the ten slow exponents")
    axes[0].semilogy(steps, abs(iterates), "o-", linewidth=1, label="iterate")
    axes[0].set(xlabel="iteration", ylabel="|λ|", title=title, xlim=(0, len(steps) + 1))
    axes[0].xaxis.set_major_locator(plt.MaxNLocator(integer=True))
    axes[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize="small")
    lf.plots.convergence(modes, ax=axes[1])


def draw_errors(model, ax):
    """Draw the relative H∞ error of H_ext against the order, and return it at order 10."""
    B, C = exact_ports()
    exact = transfer(EXPONENTS, B, C)
    margin = [(0, 0), *[(model.fourier_depth - 1,) * 2] * 2]
    found = peak(model.H_ext(AXIS) - np.pad(exact, margin)) / peak(exact)
    modal = [peak(transfer(EXPONENTS[r:], B[r:], C[:, r:])) / peak(exact) for r in ORDERS]
    balanced = [peak(H - exact) / peak(exact) for H in balanced_truncations(B, C)]
    ax.semilogy(ORDERS, modal, "o-", label="dominant pole truncation")
    ax.semilogy(ORDERS, balanced, "s--", markersize=4, label="balanced truncation of the extension")
    ax.semilogy(model.order, found, "k*", markersize=13, label="the model from LTP-SADPA")
    ax.set(xlabel="order", ylabel="relative H∞ error of H_ext", title="Error against order")
    ax.set_xticks(ORDERS[1::2])
    ax.grid(color="0.9")
    ax.legend()
    return found, balanced[9]


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    system = lf.models.paper(N)
    search = {"shifts": [-0.1], "tol": 1e-8, "dominance": "hext"}
    nearest = lf.dominant_modes(system, count=1, method="dpa", **search)
    modes = lf.dominant_modes(system, count=10, method="sadpa", **search)
    print(f"LTP-DPA: {nearest.exponents[0].real:.6g} after {nearest.iterations} iterations")
    print(f"LTP-SADPA: {len(modes)} modes after {modes.iterations} iterations")
    figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
    draw_search(nearest, "LTP-DPA from -0.1", axes[0])
    draw_search(modes, "LTP-SADPA from -0.1", axes[1])
    figure.savefig(folder / "convergence.png")

    model = lf.reduce(system, modes=modes, method="modal")
    figure, axes = plt.subplot_mosaic("ab\nac", figsize=(12, 5), layout="constrained")
    modal, balanced = draw_errors(model, axes["a"])
    print(f"relative H-infinity error at order 10: modal {modal:.3e}, balanced {balanced:.3e}")
    t = np.linspace(0, 10, 201)
    runs = {
        f"full, n = {N}": system.simulate(lambda t: np.exp(-t), t, tol=1e-6),
        f"modal, order {model.order}": model.simulate(lambda t: np.exp(-t), t),
    }
    lf.plots.time_response(t, runs, ["y"], ax=[axes["b"], axes["c"]])
    axes["b"].set_title("Output for u = exp(-t)")
    print("y(5):", *(f"{y[100, 0]:.6f} ({name})" for name, y in runs.items()))
    figure.savefig(folder / "errors.png")
    print(f"wrote convergence.png and errors.png in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "paper-figures"))
