"""The DICOM network services. Internal."""
