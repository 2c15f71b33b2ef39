"""Pure functions on DICOM. Internal."""
