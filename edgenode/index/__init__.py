"""Tables derived from the catalog, and matching. Internal."""
