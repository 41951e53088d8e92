"""One search space for both sides, where A and E are constant and symmetric.

A two-sided projection of such a system has false poles, each of which costs an iteration to rule
out. The one-sided projection keeps the symmetry, so its poles interlace with the true ones.
"""

import numpy as np

from ltpfloq.engines.protocols import Engine, SearchSpace
from ltpfloq.modes.orthogonalisation import holds_real_functions, new_directions
from ltpfloq.modes.projection import Projection
from ltpfloq.system.arrays import EPSILON, Array
from ltpfloq.system.periodic import PeriodicSystem


def is_symmetric(system: PeriodicSystem) -> bool:
    """Whether the pencil is real, constant and symmetric to rounding, with no constraint."""
    if not holds_real_functions(system) or system.singular_mass:
        return False
    x = np.tanh(system.layout.random(1))
    lopsided = [
        (abs(M.terms[0].apply(x) - M.terms[0].apply(x, True))[:, 0] > 8 * EPSILON * M.row_sizes)
        for M in (system.A, system.E)
    ]
    return not system.team.any(np.any(lopsided))


class SymmetricProjection(Projection):
    """A projection whose W is its V."""

    def _left_space(self, engine: Engine) -> SearchSpace:
        return self.right

    def expand(self, right: Array, left: Array) -> None:
        new = new_directions(self.system, self.right, np.concatenate([right, left]))
        if len(new):
            self._append(new, new)

    def probing_axis(self) -> complex:
        """With a definite E every pole is real, and real shifts see it as well at half the cost."""
        E = self.system.E
        positive = E.assembled and (E.terms[0].rows().diagonal(E.layout.start) > 0).all()
        definite = positive and np.linalg.eigvalsh(self.E).min(initial=1.0) > 0
        return 1j if self.system.team.any(not definite) else 1.0

    def _images(self, right: Array, left: Array) -> list[Array]:
        return 2 * [self.system.operator(right), self.system.mass(right)]

    def _borders(self, right: Array, left: Array, images: list[Array]) -> tuple[Array, Array]:
        size = self.size
        self.right.extend(right)
        columns = self.right.inner(np.concatenate(images[:2]))
        return columns[:size].conj().T, columns

    def _replace_spaces(self, right: Array, left: Array) -> tuple[Array, Array]:
        # The Ritz functions, which both sides hold, come first.
        both = np.linalg.svd(np.hstack([right, left]), full_matrices=False)[0]
        kept = both[:, : right.shape[1] * 5 // 4]
        self.right.restart(kept.astype(complex))
        return kept, kept
