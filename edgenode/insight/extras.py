"""What the exports share: libraries that are installed only on request, and files that appear whole."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.storage.durable import fsync, needing_space


def library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise EdgenodeError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'Run `pip install ".[{extra}]"` in edgenode\'s source folder.'
        ) from None


@contextmanager
def drafted(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` only if all goes well."""
    if not target.parent.is_dir():
        raise BadCall(f"There is no folder {target.parent}. Make it, or choose another place.")
    draft = target.with_name(target.name + ".part")
    try:
        with needing_space():
            yield draft
            fsync(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
