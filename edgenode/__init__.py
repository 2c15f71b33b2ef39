"""Moves medical images out of places with bad connectivity."""

__version__ = "0.1.0"
