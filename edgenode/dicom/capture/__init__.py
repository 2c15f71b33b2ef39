"""Makes DICOM instances of photos, clips and PDF documents."""
