"""The disk as a cache: its limits, eviction, and recall of evicted studies."""
