"""DOLFINx hands over its distributed matrices: mpiexec -n 2 python dolfinx_heat.py.

Heat spreads in a plate whose conductivity along x pulses. Nothing is gathered, except by the
picture. The exponents of the continuous problem are -0.05 π² (i² + 1.37 j²).
"""

from mpi4py import MPI  # first: it loads the MPI library for the rest

# isort: split
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import ltpfloq as lf

world = MPI.COMM_WORLD
plate = mesh.create_unit_square(world, 16, 16)
space = fem.functionspace(plate, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(plate)
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[:2] - 0.5).max(axis=0), 0.5))
cold = [fem.dirichletbc(fem.Function(space), edge)]


def matrix(integrand, diagonal=0.0):
    assembled = petsc.assemble_matrix(fem.form(integrand * ufl.dx), bcs=cold, diag=diagonal)
    assembled.assemble()
    return assembled


def spot(a, b):
    weight = ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.01)
    vector = petsc.assemble_vector(fem.form(ufl.inner(weight, v) * ufl.dx))
    vector.ghostUpdate(addv=True, mode=True)  # add the ghosts' shares to their owners'
    petsc.set_bc(vector, cold)
    return vector


# A boundary row reads u' = -1000 u: a fast mode that the ports cannot see.
along_x, along_y = (-0.05 * ufl.inner(u.dx(axis), v.dx(axis)) for axis in (0, 1))
E, mean = matrix(ufl.inner(u, v), 1e-3), matrix(along_x + 1.37 * along_y, -1.0)
A = [mean, (matrix(along_x), lambda t: 0.5 * np.cos(2 * np.pi * t))]
system = lf.LTPSystem(A, spot(0.3, 0.35), spot(0.72, 0.6), E=E, period=1.0)
modes = lf.dominant_modes(system, count=4)

exact = -0.05 * np.pi**2 * (np.array([1, 4, 1, 4]) + 1.37 * np.array([1, 1, 4, 4]))
error = abs(modes.exponents / exact - 1).max()
assert error < 1e-3

# The rows of P(t) on this rank are the degrees of freedom that DOLFINx gave it.
owned = space.tabulate_dof_coordinates()[: len(system.rows), :2]
pieces = world.gather((owned, modes.P(0.0)))
if world.rank == 0:
    print(modes)
    print(f"{system.n} states on {world.size} rank(s): error against the closed form {error:.1e}")
    points, shapes = map(np.vstack, zip(*pieces, strict=True))
    figure, panels = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
    for axes, shape, exponent in zip(panels, shapes.T, modes.exponents, strict=True):
        shape = (shape / shape[abs(shape).argmax()]).real
        axes.tricontourf(*points.T, shape, np.linspace(-1.05, 1.05, 22), cmap="RdBu_r")
        axes.set(title=f"λ = {exponent.real:.4f}", aspect="equal")
    figure.savefig("dolfinx_heat.png")
