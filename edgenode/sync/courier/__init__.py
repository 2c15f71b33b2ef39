"""Carries a link's backlog on a drive, for sites with no connection. docs/courier.md has the format."""
