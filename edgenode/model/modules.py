"""Lets a feature plug in by adding a file: a service, a table of settings, routes or subcommands."""

import importlib
import pkgutil
from fnmatch import fnmatch
from types import ModuleType


def modules_of(package: str, pattern: str = "*") -> list[ModuleType]:
    """Imports the modules of a package whose names match, in the order of their names."""
    names = sorted(module.name for module in pkgutil.iter_modules(importlib.import_module(package).__path__))
    return [importlib.import_module(f"{package}.{name}") for name in names if fnmatch(name, pattern)]
