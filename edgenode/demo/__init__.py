"""A small network on one machine, and the bad link that it runs over. Internal."""
