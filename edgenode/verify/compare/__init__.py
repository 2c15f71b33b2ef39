"""Comparison of two archives, down to elements and pixels."""
