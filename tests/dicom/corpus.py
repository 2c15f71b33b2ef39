"""The real files that pydicom and pydicom-data install."""

from pathlib import Path

import data_store
import pydicom

_DATA = Path(pydicom.__file__).parent / "data"
_FOLDERS = (_DATA / "test_files", _DATA / "charset_files", Path(data_store.__file__).parent / "data")
FILES = {path.name: path for folder in _FOLDERS for path in sorted(folder.glob("*.dcm"))}
UNREADABLE = {
    "MR_truncated.dcm": "truncated",
    "rtplan_truncated.dcm": "truncated",
    "emri_small_jpeg_2k_lossless_too_short.dcm": "truncated",
    "no_meta.dcm": "not a DICOM file",
}
READABLE = {name: path for name, path in FILES.items() if name not in UNREADABLE}
