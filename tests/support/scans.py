"""Series that compress as real ones do: pydicom-data's CT slice, moved a little for each instance."""

import functools
import io

import numpy as np
from pydicom import dcmread
from pydicom.data import get_testdata_file

from edgenode.archive import ingest
from tests.support import samples


@functools.cache
def _slice():
    return dcmread(get_testdata_file("693_UNCR.dcm")).pixel_array


def ct_series(count, *, side=512, **attributes):
    """`count` instances of one new study. Packed, one of 512 by 512 takes about 80 KB."""
    datasets = samples.study(
        count,
        rows=side,
        PixelRepresentation=1,
        WindowCenter=1064,
        WindowWidth=400,
        PixelData=b"",
        **attributes,
    )
    margin = (512 - side) // 2
    for number, dataset in enumerate(datasets):
        pixels = np.roll(_slice(), (number, 2 * number), (0, 1))
        dataset.PixelData = pixels[margin : margin + side, margin : margin + side].tobytes()
    return datasets


def ingested(archive, datasets):
    """Stores data sets without a running node; returns what ingest says of each."""
    source = ingest.Source("test")
    stored = [
        ingest.store(
            archive, io.BytesIO(samples.dataset_bytes(each)), str(each.file_meta.TransferSyntaxUID), source
        )
        for each in datasets
    ]
    archive.try_catch_up_index()
    return stored
