"""Signed releases: making one, keeping it for the sites below, and installing it."""
