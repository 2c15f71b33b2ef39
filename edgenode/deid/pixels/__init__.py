"""De-identification of pixel data."""
