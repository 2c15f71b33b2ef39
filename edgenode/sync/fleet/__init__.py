"""Each site's health, on its way up to the hubs."""
