"""Finds `filters/`: inside the package when installed, beside it in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
FILTERS = _PACKAGE / "filters" if (_PACKAGE / "filters").is_dir() else _PACKAGE.parent / "filters"
