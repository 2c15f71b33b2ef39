"""Reading a whole header as DICOM JSON, beside pydicom, over each real series from its first image on."""

import io
import time
import warnings

import pydicom

from benchmarks.common import figure, run
from edgenode.dicom import part10
from edgenode.dicom.header import read_header
from tests.support import shared


def with_edgenode(data):
    located = part10.locate(io.BytesIO(data))
    return read_header(io.BytesIO(data[located.offset :]), located.syntax)


def with_pydicom(data):
    return pydicom.dcmread(io.BytesIO(data), stop_before_pixels=True).to_json_dict()


def main(scratch):
    warnings.simplefilter("ignore")
    for name in ("ct-phantom", "mr-t1"):
        files = [path.read_bytes() for path in shared.files(name) if path.name != "DIRFILE"]
        for label, read in (("edgenode", with_edgenode), ("pydicom", with_pydicom)):
            start = time.process_time()
            for data in files:
                read(data)
            figure(f"{name}: {label}", (time.process_time() - start) / len(files) * 1000, "ms a header")


if __name__ == "__main__":
    run(main)
