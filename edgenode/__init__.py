"""Moves medical images out of places with bad connectivity. The names in `__all__` are the public API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgenode.api import Archive, EdgenodeError, NotHeld, open_archive

__version__ = "0.1.0"
__all__ = ["Archive", "EdgenodeError", "NotHeld", "__version__", "open_archive"]


def __getattr__(name: str) -> Any:
    # Every command imports this package, and few of them should wait for pydicom.
    if name not in __all__:
        raise AttributeError(f"module 'edgenode' has no attribute {name!r}")
    from edgenode import api

    return getattr(api, name)
