"""Resumable transfer of objects' bytes."""
