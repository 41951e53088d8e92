"""What a search has learnt of the projected system's poles, which a restart must not undo."""

import numpy as np

from ltpfloq.modes.findings import Findings
from ltpfloq.modes.pole_table import PoleTable
from ltpfloq.system.arrays import Array

# A mode leaves its residue in the poles around it, and one of those may be spurious.
NEIGHBOURS = 3

_SITE = np.dtype(
    [
        ("value", complex),
        ("shift", complex),
        ("bound", float),  # on the strength of a mode there
        ("spacing", float),  # of the poles that gave the bound
        ("radius", float),  # within which a mode that is found is the site's own
        ("owed", bool),  # whether it needs a visit if its bound stays high
    ]
)


class PoleRecord:
    """The peaks that probes have confirmed, and the sites of all poles that met a restart.

    Many weak modes blend into one strong pole, which splits as the spaces grow and forms again
    when they are restarted. The sites keep the search from splitting it for ever, and from
    forgetting a strong pole that there was no room for. Only the root keeps them.
    """

    def __init__(self, time_invariant: bool) -> None:
        self.peaks = np.zeros(0, complex)
        self._sites = np.zeros(0, _SITE)
        # With harmonics, rough poles are too many, and too often spurious, to visit each.
        self._visits_blends = time_invariant

    def confirm(self, poles: Array) -> None:
        """Note that the true response has the peaks of these poles."""
        self.peaks = np.concatenate([self.peaks, poles])

    def remember(self, table: PoleTable) -> None:
        """Note the poles of spaces that are about to be restarted."""
        self._tighten(table)
        new = np.zeros(len(table.values), _SITE)
        new["value"], new["shift"] = table.values, table.values + table.aside
        new["bound"] = self.limited(table)[0] * table.strengths
        new["spacing"] = _around(table.values, table)[1]
        new["radius"] = (table.roughness + 1e-9) * abs(table.values) * table.credible
        new["owed"] = table.credible | (table.blend & self._visits_blends)
        # Where the poles have been denser before, a blend tells nothing new.
        self._sites = np.concatenate([self._sites, new[~self._covered(table)[0]]])

    def _tighten(self, table: PoleTable) -> None:
        """Lower the bounds of the sites around which the poles are now denser, and all weaker."""
        sites = self._sites
        strongest, spacing = _around(sites["value"], table)
        better = (spacing <= sites["spacing"]) & (strongest < sites["bound"])
        sites["bound"][better], sites["spacing"][better] = strongest[better], spacing[better]

    def _covered(self, table: PoleTable) -> tuple[Array, Array]:
        """Which blends hold only sites that are weaker than they are, and the strongest of each."""
        covered, strongest = np.zeros(len(table.values), bool), np.zeros(len(table.values), _SITE)
        owners = _distances(self._sites["value"], table.values).argmin(axis=1)
        for i in np.unique(owners[table.blend[owners]]):
            own = self._sites[owners == i]
            strongest[i] = own[np.argmax(own["bound"])]
            covered[i] = strongest[i]["bound"] < table.tempering[i] * table.strengths[i]
        return covered, strongest

    def limited(self, table: PoleTable) -> tuple[Array, Array]:
        """The share of each pole's strength that one mode can have, and where that would be."""
        covered, strongest = self._covered(table)
        shares = table.tempering.copy()
        shares[covered] = strongest["bound"][covered] / table.strengths[covered]
        return shares, np.where(covered, strongest["value"], table.values)

    def next_owed(self, table: PoleTable, findings: Findings) -> complex | None:
        """The shift for the strongest site that may still hold a wanted mode; each comes once."""
        self._tighten(table)
        sites = self._sites
        open_sites = np.flatnonzero(sites["owed"] & (sites["bound"] > findings.threshold))
        for i in open_sites[np.argsort(-sites["bound"][open_sites])]:
            value, shift, _, _, radius, _ = sites[i]
            if not findings.near(value, radius):
                sites["owed"][abs(sites["value"] - value) <= abs(shift - value)] = False
                return complex(shift)
        return None


def _around(points: Array, table: PoleTable) -> tuple[Array, Array]:
    """The strongest of the poles nearest each point, and the distance to the farthest of them."""
    distances = _distances(points, table.values)
    nearest = np.argsort(distances, axis=1)[:, :NEIGHBOURS]
    spacing = np.take_along_axis(distances, nearest, axis=1).max(axis=1)
    return table.strengths[nearest].max(axis=1), spacing


def _distances(first: Array, second: Array) -> Array:
    """Relative distances, since poles spread over decades."""
    sizes = abs(first)[:, None] + abs(second)
    return np.asarray(abs(first[:, None] - second) / np.maximum(sizes, 1e-300))
