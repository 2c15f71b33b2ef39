"""Scrubbing, backups, and comparing archives. Internal."""
