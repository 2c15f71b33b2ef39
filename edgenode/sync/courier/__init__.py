"""Carries a link's backlog on a drive, for sites with no connection. docs/formats.md has the format."""
