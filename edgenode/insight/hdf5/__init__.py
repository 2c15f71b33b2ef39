"""Studies as HDF5, laid out /study/series/instance, and back again. docs/exports.md specifies the file."""

FORMAT_ATTRIBUTE, FORMAT_VERSION = "edgenode_format", 1
PIXELS, REST = "pixels", "dicom"
