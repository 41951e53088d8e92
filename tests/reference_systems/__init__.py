"""Systems with answers from outside ltpfloq, and helpers to compare with them.

- `REFERENCES[name]`: listed exponents and dominance. `.system(engine=..., data=...)` builds the
  system, and `.check(modes)` asserts that the leading modes are the listed ones.
- `*_matrices`: a `Plain`, whole SciPy matrices written without ltpfloq. `.system()` wraps them.
- `hill_modes(plain, N)`: exponents and dominance of a small `Plain` from its dense Hill matrix.
- `manufactured(seed, n, ...)`: a random system with exact exponents, eigenfunctions and dominance.
- `assert_exponents`, `exponent_errors`, `biorthogonality_error`: comparisons.
"""

from .comparison import assert_exponents, biorthogonality_error, exponent_errors, with_conjugates
from .hill import Truth, energy_dominance, hill_matrices, hill_modes
from .listed import PAPER, REFERENCES, STIRRED_RIGHTMOST, ZHOU_HAGIWARA_NORMS, Reference
from .literature import (
    cart3,
    markus_yamabe,
    mathieu,
    meissner,
    penzl_matrices,
    public_matrices,
    stiff,
    van_der_pol,
    zhou_hagiwara,
)
from .manufactured import SPECTRA, Manufactured, manufactured
from .plain import (
    Plain,
    membrane_matrices,
    membrane_parts,
    paper_exponents,
    paper_matrices,
    point_heat,
    pulsed_exponents,
    pulsed_matrices,
    steady_flow,
    stirred3d_matrices,
    stirred_matrices,
)
from .stokes import stokes_matrices, stokes_modes

__all__ = [
    "PAPER",
    "REFERENCES",
    "SPECTRA",
    "STIRRED_RIGHTMOST",
    "ZHOU_HAGIWARA_NORMS",
    "Manufactured",
    "Plain",
    "Reference",
    "Truth",
    "assert_exponents",
    "biorthogonality_error",
    "cart3",
    "energy_dominance",
    "exponent_errors",
    "hill_matrices",
    "hill_modes",
    "manufactured",
    "markus_yamabe",
    "mathieu",
    "meissner",
    "membrane_matrices",
    "membrane_parts",
    "paper_exponents",
    "paper_matrices",
    "penzl_matrices",
    "point_heat",
    "public_matrices",
    "pulsed_exponents",
    "pulsed_matrices",
    "steady_flow",
    "stiff",
    "stirred3d_matrices",
    "stirred_matrices",
    "stokes_matrices",
    "stokes_modes",
    "van_der_pol",
    "with_conjugates",
    "zhou_hagiwara",
]
