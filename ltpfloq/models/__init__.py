"""Built-in periodic systems of any size, each assembled rank by rank."""

from ltpfloq.models.diffusion import pulsed
from ltpfloq.models.stiff_pairs import paper
from ltpfloq.models.transport import stirred, stirred3d
from ltpfloq.models.vibration import membrane

__all__ = ["membrane", "paper", "pulsed", "stirred", "stirred3d"]
