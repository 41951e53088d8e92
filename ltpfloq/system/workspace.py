"""What one call on a system leaves for the next: a basis, and factors."""

from __future__ import annotations

import weakref
from typing import Any, ClassVar


class Workspace:
    """Shared by a system and its copies. Only the one used last holds anything.

    So a list of systems does not hold a list of factors, and they go when their system does.
    """

    _latest: ClassVar[weakref.ref[Workspace] | None] = None

    def __init__(self) -> None:
        self.content: Any = None

    def take(self, content: Any) -> None:
        """Hold this, and empty the workspace that was used before."""
        if Workspace._latest is not None and (latest := Workspace._latest()) is not None:
            latest.content = None
        self.content, Workspace._latest = content, weakref.ref(self)

    def __reduce__(self) -> tuple[type[Workspace], tuple[()]]:
        """A copied or pickled system starts without factors."""
        return Workspace, ()
