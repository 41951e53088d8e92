"""What a file may claim. Readers check a header against these before they allocate."""

from ltpfloq.engines.memory import available_memory
from ltpfloq.errors import InputError
from ltpfloq.system.team import Team

MAX_DIMENSION = 2**31 - 1
MAX_SNAPSHOTS = 4096
MAX_TERMS = 1024
MAX_LINE_LENGTH = 2**24
MAX_TEXT_BYTES = 2**30
MAX_MANIFEST_BYTES = 2**22
MAX_NESTING = 16
# The largest ratio that the deflate method of gzip, zip and MATLAB can reach.
MAX_INFLATION = 1032


def memory_size() -> float:
    """The bytes that this process may still take."""
    return min(available_memory(Team.alone()), 2**40)


def require_memory(size: int, what: str) -> None:
    """Refuse ``what`` if its ``size`` in bytes exceeds the memory."""
    if size > 2**24 and size > (available := memory_size()):
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB, but the memory holds {available / 1e9:.3g} GB more"
        )


def require_at_most(count: int, limit: int, what: str) -> None:
    """Refuse a ``count`` of ``what`` beyond its ``limit``."""
    if count > limit:
        raise InputError(f"{what} is {count}, above the limit of {limit}")


def require_shape(shape: tuple[int, ...], what: str) -> None:
    """Refuse a claimed shape that no matrix can have."""
    if min(shape, default=0) < 0:
        raise InputError(f"{what} claims the shape {shape}: the file is damaged")
    require_at_most(max(shape, default=0), MAX_DIMENSION, f"{what}: the largest dimension")
