"""Is a limit cycle of a nonlinear PDE stable? The Brusselator, from snapshots of its Jacobian.

A shift along the cycle neither grows nor decays, so one multiplier must come out as 1.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import ltpfloq as lf

a, b, length, m = 2.0, 5.45, 0.75, 31
second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (m, m)) * ((m + 1) / length) ** 2
diffusion = sparse.block_diag([0.008 * second, 0.004 * second], format="csr")
rest = np.repeat([a, b / a], m)  # the steady state, which the two ends keep


def rate(t, state):
    u, v = np.split(state, 2)
    reaction = np.concatenate([a - (b + 1) * u + u * u * v, b * u - u * u * v])
    return diffusion @ (state - rest) + reaction


def jacobian(state):
    u, v = np.split(state, 2)
    blocks = [[2 * u * v - b - 1, u * u], [b - 2 * u * v, -u * u]]
    return diffusion + sparse.bmat([[sparse.diags(block) for block in row] for row in blocks])


def rising(t, state):
    return state[m // 2] - a


rising.direction = 1
start = rest + 0.3 * np.tile(np.sin(np.pi * np.arange(1, m + 1) / (m + 1)), 2)
run = solve_ivp(
    rate, (0, 120), start, "DOP853", events=rising, dense_output=True, rtol=1e-10, atol=1e-12
)
first, last = run.t_events[0][-2:]
period = last - first
cycle = run.sol(first + period * np.arange(80) / 80).T

system = lf.LTPSystem(lf.samples([jacobian(state) for state in cycle]), period=period)
modes = lf.rightmost_modes(system, count=6)
error = abs(modes.multipliers[0] - 1)
print(modes)
print(f"Period {period:.6f}. The neutral multiplier is 1 to {error:.1e}")
assert error < 1e-6
assert (abs(modes.multipliers[1:]) < 1).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
picture = left.imshow(cycle[:, :m], origin="lower", aspect="auto", extent=(0, length, 0, period))
figure.colorbar(picture, label="u")
left.set(title="The limit cycle", xlabel="x", ylabel="t")
right.add_patch(plt.Circle((0, 0), 1, fill=False, color="0.6"))
right.plot(modes.multipliers.real, modes.multipliers.imag, "o")
right.set(title="Largest multipliers", xlabel="real", ylabel="imaginary", aspect="equal")
figure.savefig("brusselator.png")
