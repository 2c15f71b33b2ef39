"""Libraries that are installed only on request."""

import importlib
from typing import Any

from edgenode.model.errors import EdgenodeError


def library(module: str, extra: str) -> Any:
    """Imports an optional library, or raises an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise EdgenodeError(
            'This needs {value}, which is not installed. Run `pip install ".[{extra}]"` in edgenode\'s '
            "source folder.",
            value=module.partition(".")[0],
            extra=extra,
        ) from None
