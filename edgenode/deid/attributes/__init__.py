"""De-identification of a data set's attributes."""
