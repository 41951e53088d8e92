"""Heat carried by a pulsating channel flow: from a scikit-fem weak form to a reduced model."""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot, grad

import ltpfloq as lf

DIFFUSIVITY, LENGTH, OMEGA = 0.05, 2.0, 2 * np.pi

mesh = skfem.MeshTri.init_tensor(np.linspace(0, LENGTH, 21), np.linspace(0, 1, 11))
basis = skfem.Basis(mesh, skfem.ElementTriP2())
free = basis.complement_dofs(basis.get_dofs())  # the walls and both ends are held at zero


def matrix(form):
    return skfem.BilinearForm(form).assemble(basis)[free][:, free]


def spot(x, y):
    form = skfem.LinearForm(
        lambda v, w: v * np.exp(-((w.x[0] - x) ** 2 + (w.x[1] - y) ** 2) / 0.04)
    )
    return form.assemble(basis)[free]


E = matrix(lambda u, v, w: u * v)
diffusion = matrix(lambda u, v, w: -DIFFUSIVITY * dot(grad(u), grad(v)))
advection = matrix(lambda u, v, w: -4 * w.x[1] * (1 - w.x[1]) * grad(u)[0] * v)
heater, sensor = spot(0.5, 0.4), spot(1.4, 0.6)


def speed(t):
    return 0.2 + 0.8 * np.sin(OMEGA * t)


system = lf.LTPSystem([diffusion, (advection, speed)], heater, sensor, E=E, omega=OMEGA)
modes = lf.dominant_modes(system, count=4)
model = lf.reduce(system, order=10)
times = np.linspace(0, 8, 401)
output = model.simulate(lambda t: np.sin(t) ** 2, times)[:, 0]

# The check owes nothing to ltpfloq: the trapezoidal rule on all the finite-element unknowns.
state, expected = np.zeros(system.n), [0.0]
dt = times[1]
for t in times[:-1] + dt / 2:
    A = diffusion + speed(t) * advection
    state = skfem.solve(E - dt / 2 * A, (E + dt / 2 * A) @ state + dt * np.sin(t) ** 2 * heater)
    expected.append(sensor @ state)
error = abs(output - expected).max() / max(expected)
print(modes)
print(f"{system.n} states reduced to {model.order}: output error {error:.1e}")
assert error < 2e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
shape = basis.zeros()
shape[free] = abs(modes.P(0.0)[:, 0])
left.tricontourf(*basis.doflocs, shape, 16, cmap="inferno")
left.set(title=f"Dominant mode at t = 0, λ = {modes.exponents[0].real:.4f}", aspect="equal")
right.plot(times, expected, color="0.7", linewidth=4, label=f"{system.n} states")
right.plot(times, output, label=f"{model.order} states")
right.set(title="Sensor", xlabel="t")
right.legend()
figure.savefig("skfem_heat.png")
