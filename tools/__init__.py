"""Commands for those who work on edgenode. They are not installed with it."""
