"""De-identification: profiles, pseudonyms, pixels and projects. Internal."""
