"""Slow set-up, kept in the temporary folder until the code that made it changes."""

import ast
import getpass
import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path


def cached(name: str, modules: Sequence[str], write: Callable[[Path], object]) -> Path:
    """The file that `write(path)` makes. It depends on these modules of this package."""
    trees = (ast.parse(Path(__file__).with_name(f"{m}.py").read_text()) for m in modules)
    digest = hashlib.sha256("".join(map(ast.dump, trees)).encode()).hexdigest()[:12]
    folder = Path(tempfile.gettempdir(), f"ltpfloq-field-{getpass.getuser()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    path = folder / f"{digest}-{name}"
    if not path.exists():
        partial = folder / f"partial-{os.getpid()}-{name}"
        write(partial)
        partial.replace(path)
    return path
