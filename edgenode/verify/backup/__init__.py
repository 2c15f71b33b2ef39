"""Backups of a node: incremental, optionally encrypted, and alike for every back end. Internal."""
