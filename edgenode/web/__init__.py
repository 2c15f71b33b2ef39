"""DICOMweb, the HTTP API and the console. Internal."""
