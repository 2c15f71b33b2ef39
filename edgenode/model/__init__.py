"""Documents, ids, selectors and errors. Internal."""
