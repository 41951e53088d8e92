"""Responses of piecewise constant systems from matrix exponentials, without ltpfloq."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

import ltpfloq as lf


@dataclass
class Switched:
    """x' = A[j] x + B[j] u and y = C[j] x from starts[j] on; the first start is 0."""

    A: list
    B: list
    C: list
    starts: list
    period: float

    @property
    def pieces(self):
        lengths = np.diff([*self.starts, self.period])
        return list(zip(self.A, self.B, self.C, self.starts, lengths, strict=True))

    def system(self, **options):
        A, B, C = (lf.piecewise(M, self.starts) for M in (self.A, self.B, self.C))
        return lf.LTPSystem(A, B, C, period=self.period, **options)

    def disguised(self):
        """The same response, with states P(t)⁻¹ x: E varies, and so does all between the jumps."""
        n, omega, A, C = len(self.A[0]), 2 * np.pi / self.period, self.A[0], self.C[0]
        S = 0.3 * np.roll(np.eye(n), 1, axis=0)
        S[:2] = 0  # only the first two columns of A and C jump, so no product has a kink

        def sine(t):
            return np.sin(omega * t)

        def after(start):
            return lambda t: float(t % self.period >= start)

        def jumps(M):
            return [M[0], *((M[j] - M[j - 1], after(self.starts[j])) for j in range(1, len(M)))]

        return lf.LTPSystem(
            [*jumps(self.A), (A @ S, sine), (-omega * S, lambda t: np.cos(omega * t))],
            lf.piecewise(self.B, self.starts),
            [*jumps(self.C), (C @ S, sine)],
            [np.eye(n), (S, sine)],
            period=self.period,
        )

    def phv(self, s, H):
        """(2H + 1, outputs, inputs)."""
        n, m = self.B[0].shape
        flows = [
            np.block([[A - s * np.eye(n), B], [np.zeros((m, n + m))]]) for A, B, *_ in self.pieces
        ]
        maps = [linalg.expm(F * piece[-1]) for F, piece in zip(flows, self.pieces, strict=True)]
        whole = np.linalg.multi_dot([np.eye(n + m), *maps[::-1]])
        x = np.vstack([np.linalg.solve(np.eye(n) - whole[:n, :n], whole[:n, n:]), np.eye(m)])
        g = np.zeros((2 * H + 1, len(self.C[0]), m), complex)
        for F, step, (_, _, C, start, h) in zip(flows, maps, self.pieces, strict=True):
            for k in range(-H, H + 1):
                turn = 2j * np.pi * k / self.period
                bordered = np.block([[F - turn * np.eye(n + m), x], [np.zeros((m, n + 2 * m))]])
                integral = linalg.expm(bordered * h)[:n, n + m :]
                g[k + H] += C @ integral * np.exp(-turn * start) / self.period
            x = step @ x
        return g

    def h2(self):
        """By the Lyapunov equation on each piece, none of which may have an undamped mode."""
        maps = [linalg.expm(A * h) for A, *_, h in self.pieces]
        rests = [linalg.solve_continuous_lyapunov(A, -B @ B.conj().T) for A, B, *_ in self.pieces]
        P, total = 0 * maps[0], 0.0
        for step, rest in zip(maps, rests, strict=True):
            P = rest + step @ (P - rest) @ step.conj().T
        P = linalg.solve_discrete_lyapunov(np.linalg.multi_dot([np.eye(len(P)), *maps[::-1]]), P)
        for step, rest, (A, _, C, _, h) in zip(maps, rests, self.pieces, strict=True):
            later = rest + step @ (P - rest) @ step.conj().T
            integral = h * rest + linalg.solve_continuous_lyapunov(A, later - P)
            P, total = later, total + np.trace(C @ integral @ C.conj().T).real
        return np.sqrt(total / self.period)

    def gain(self, nu, count):
        """The gain at one frequency between staircases with so many steps in each piece."""
        (n, m), p, steps = self.B[0].shape, len(self.C[0]), []
        for A, B, C, _, length in self.pieces:
            h, F = length / count, np.zeros((p + n + m,) * 2, complex)
            F[:p, p:-m], F[p:-m, p:-m], F[p:-m, -m:] = C, A - 1j * nu * np.eye(n), B
            M = linalg.expm(F * h)
            steps += [
                (M[p:-m, p:-m], M[p:-m, -m:] / h**0.5, M[:p, p:-m] / h**0.5, M[:p, -m:] / h)
            ] * count
        x, rows = np.eye(n, n + m * len(steps)) + 0j, []
        for k, (A, B, C, D) in enumerate(steps):
            rows.append(C @ x)
            x = A @ x
            rows[-1][:, n + m * k : n + m * (k + 1)] += D
            x[:, n + m * k : n + m * (k + 1)] += B
        y = np.vstack(rows)
        return np.linalg.norm(
            y[:, n:] + y[:, :n] @ np.linalg.solve(np.eye(n) - x[:, :n], x[:, n:]), 2
        )

    def outputs(self, samples, t, x0=None):
        """For an input (len(t), inputs) that is straight between its samples."""
        n, m = self.B[0].shape
        periods = np.arange(np.floor(t[0] / self.period), t[-1] / self.period + 1)
        jumps = np.add.outer(periods * self.period, self.starts).ravel()
        cuts = np.union1d(t, jumps[(jumps > t[0]) & (jumps < t[-1])])
        u = np.column_stack([np.interp(cuts, t, column) for column in samples.T])
        states = [np.zeros(n) if x0 is None else x0]
        for k, h in enumerate(np.diff(cuts)):
            j = np.searchsorted(self.starts, (cuts[k] + h / 2) % self.period) - 1
            F = np.zeros((n + 2 * m,) * 2, complex)
            F[:n, : n + m], F[n:-m, -m:] = h * np.hstack([self.A[j], self.B[j]]), np.eye(m)
            states.append(linalg.expm(F)[:n] @ np.r_[states[-1], u[k], u[k + 1] - u[k]])
        which = np.searchsorted(self.starts, t % self.period, "right") - 1
        return np.array(
            [self.C[j] @ states[k] for j, k in zip(which, np.searchsorted(cuts, t), strict=True)]
        )


def random_switched(seed, n=4, complex_=False, stiff=0.0):
    """Three pieces, with two inputs and two outputs that jump too."""
    random = np.random.default_rng(seed)

    def draw(*shape):
        return [
            random.normal(size=shape) + (1j * random.normal(size=shape) if complex_ else 0)
            for _ in range(3)
        ]

    M, first = draw(n, n)[0], np.arange(n) < 2
    mean = 3 * (M - M.conj().T) - np.diag([2.0] * (n - 1) + [2 + stiff])
    A, C = [mean + part * first for part in draw(n, n)], draw(2, n)
    C = [np.where(first, part, C[0]) for part in C]
    return Switched(A, draw(n, 2), C, [0.0, 0.37, 0.9], 1.7)


def converter(cells, duty=0.35, period=4e-6):
    """A buck converter in SI units, with a ladder whose fastest rate is a million times ω."""
    n, g = cells + 2, cells / 1e-4
    sizes = np.r_[1e-5, 2e-5, np.full(cells, 3e-5 / cells)][:, None]
    A = g * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    A[:2, :2], A[-1, -1] = [[-0.03, -1], [1, -g]], -g - 0.7
    on, first, last = A.copy(), np.eye(n)[:, :1], np.eye(n)[-1:]
    on[0, 0] = -0.1
    return Switched(
        [on / sizes, A / sizes], [first / sizes, 0 * first], [last] * 2, [0, duty * period], period
    )
