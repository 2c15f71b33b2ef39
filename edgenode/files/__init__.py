"""Import from and export to files, and the watched folder. Internal."""
