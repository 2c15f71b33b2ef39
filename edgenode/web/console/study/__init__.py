"""Pages that list, show, add and correct studies and orders."""
