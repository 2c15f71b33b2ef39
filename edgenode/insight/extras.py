"""Libraries that are installed only on request."""

import importlib
from typing import Any

from edgenode.model.errors import EdgenodeError


def library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise EdgenodeError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Run `pip install ".[{extra}]"` in edgenode\'s source folder.'
        ) from None
