import datetime
import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pyarrow.parquet as pq
import pydicom
import pytest
from pydicom.data import get_testdata_file

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import corrections, retractions
from edgenode.model.errors import BadCall, Corrupt, EdgenodeError, NewerFormat
from tests.insight.made import CLERK, store
from tests.support import samples
from tests.support.headers import add, header, item

IMAGES = "CT_small MR_small MR_small_bigendian MR_small_RLE JPEG2000 rtdose"
IMAGES += " image_dfl SC_rgb_small_odd liver_1frame"
OTHERS = "test-SR rtplan waveform_ecg"

pytestmark = pytest.mark.filterwarnings("ignore:.*(Invalid value|value length)")


@pytest.fixture
def other(tmp_path):
    with LocalNode.create(tmp_path / "other", {"node": {"name": "other", "role": "research"}}) as other:
        yield other


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out"


def held(local):
    local.archive.try_catch_up_index()
    instances = [
        one
        for study in local.archive.changed_studies(0)
        for one in retrieve.of_study(local.archive, study.key)
    ]
    return {local.archive.open_object(one.study, one.digest).read(): one.syntax for one in instances}


def path_of(dataset):
    return f"{dataset.StudyInstanceUID}/{dataset.SeriesInstanceUID}/{dataset.SOPInstanceUID}"


def test_real_files_come_back_with_the_same_bytes_and_their_pixels_are_pydicoms(local, other, run, target):
    paths = [Path(get_testdata_file(f"{name}.dcm")) for name in f"{IMAGES} {OTHERS}".split()]
    unreadable = samples.instance(StudyInstanceUID="../a/b", PixelData=b"\0\0")
    store(local.archive, *paths, unreadable)
    assert run(local.folder, "hdf5", "export", target).startswith("13 written")
    assert run(other.folder, "hdf5", "import", target) == "13 stored, 0 duplicate, 0 refused\n"
    assert held(other) == held(local) and len(held(local)) == 13
    assert run(other.folder, "hdf5", "import", target).startswith("0 stored, 13 duplicate")
    assert "edgenode hdf5 import" in run(other.folder, "import", target)
    with h5py.File(target) as file:
        groups = {
            one.attrs["sha256"]: one
            for study in file.values()
            for series in study.values()
            for one in series.values()
        }
        for path in paths[: len(IMAGES.split())]:
            assert np.array_equal(
                groups[samples.digest(path)]["pixels"], pydicom.dcmread(path).pixel_array
            ), path.name
        assert "shorter" in groups[samples.digest(unreadable)].attrs["no_pixels"]


def test_attributes_stand_at_their_level_and_pixels_are_chunked_and_stored_once(local, run, target):
    first, second = samples.study(
        2, rows=300, frames=3, ImagePositionPatient=[1, 2.5, 3], PatientName="Núñez^Ana"
    )
    second.SeriesDescription = "Another"
    store(local.archive, first, second, samples.instance(PatientName="Else"))
    run(local.folder, "hdf5", "export", target, "--search", "PatientName=nunez*")
    with h5py.File(target) as file:
        instance = file[path_of(first)]
        series, (study,) = instance.parent, file.values()
        assert (study.attrs["PatientName"], series.attrs["Modality"]) == ("Núñez^Ana", "CT")
        assert not {"PatientName", "Modality"} & {*instance.attrs} and "PatientName" not in series.attrs
        assert [one.attrs["SeriesDescription"] for one in (instance, file[path_of(second)])] == [
            "Axial",
            "Another",
        ]
        assert list(instance.attrs["ImagePositionPatient"]) == [1, 2.5, 3]
        assert instance["pixels"].chunks == (1, 256, 256)
        assert np.array_equal(instance["pixels"][2, 250:270, ::7], first.pixel_array[2, 250:270, ::7])
        assert len(instance["dicom"]) == len(samples.dataset_bytes(first)) - len(first.PixelData)


def test_corrections_apply_unless_the_original_is_asked_for(local, other, run, target):
    kept, wrong, away = samples.study(3)
    stored = store(local.archive, kept, wrong, away)
    key = stored[0].study
    corrections.correct(local, [key], {"PatientName": "Right^Name"}, CLERK, "Typo")
    retractions.retract(local, key, CLERK, "Wrong patient", [stored[1].digest])
    local.archive.write_receipts([(key, stored[2].digest)], "evicted")
    assert "1 more are held only at other nodes" in run(
        local.folder, "hdf5", "export", target, "--study", kept.StudyInstanceUID, code=1
    )
    run(other.folder, "hdf5", "import", target)
    (data,) = held(other)
    assert b"Right^Name" in data and data.endswith(kept.PixelData) and b"Quispe" not in target.read_bytes()
    run(local.folder, "hdf5", "export", target, "--original")
    run(other.folder, "hdf5", "import", target)
    assert held(other).keys() == {data, samples.dataset_bytes(kept)}


def test_what_was_changed_or_lies_in_another_file_is_refused_and_the_rest_stored(local, other, run, target):
    good, changed, linked, huge = samples.study(4)
    store(local.archive, good, changed, linked, huge)
    run(local.folder, "hdf5", "export", target)
    copy = shutil.copy(target, target.with_name("copy"))
    with h5py.File(target, "r+") as file:
        file[path_of(changed)]["pixels"][0, 0] += 1
        del file[path_of(linked)]["dicom"], file[path_of(huge)]["pixels"]
        file[path_of(linked)]["dicom"] = h5py.ExternalLink(copy, path_of(linked) + "/dicom")
        file[path_of(huge)].create_dataset("pixels", (1 << 20, 1 << 13), "u1", chunks=(1, 1 << 13))
    assert run(other.folder, "hdf5", "import", target, code=1).startswith("1 stored, 0 duplicate, 3 refused")
    assert list(held(other)) == [samples.dataset_bytes(good)]


def test_a_foreign_newer_or_cut_file_is_refused(local, run, target):
    for attributes, error in (({}, BadCall), ({"edgenode_format": 2}, NewerFormat)):
        with h5py.File(target, "w") as file:
            file.attrs.update(attributes)
        with pytest.raises(error):
            run(local.folder, "hdf5", "import", target)
    target.write_bytes(target.read_bytes()[:-50])
    with pytest.raises(Corrupt, match="cut short"):
        run(local.folder, "hdf5", "import", target)


@pytest.mark.parametrize(("module", "command"), [("h5py", ("hdf5", "export")), ("pyarrow", ("parquet",))])
def test_a_missing_extra_is_named(local, run, target, monkeypatch, module, command):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(EdgenodeError, match=rf'pip install "\.\[{command[0]}\]"'):
        run(local.folder, *command, target)
    assert not list(target.parent.glob("out*"))


def test_parquet_has_typed_columns_and_loses_no_odd_value(local, run, target):
    codes = [item(CodeValue="A")]
    add(
        local.archive,
        header("1.1.1", KVP=80, StudyDate="20240301", SliceThickness=1.5, ProcedureCodeSequence=codes),
    )
    add(
        local.archive,
        header(
            "1.1.2",
            KVP=85,
            StudyDate="20240301",
            SliceThickness="thin",
            PixelSpacing=[0.5, 1],
            PatientName="=1+1",
        ),
    )
    add(local.archive, header("2.1.1", KVP=120))
    assert run(local.folder, "parquet", target, "--search", "KVP<90").startswith("2 rows")
    table = pq.read_table(target)
    assert [str(table.schema.field(name).type) for name in ("KVP", "InstanceNumber")] == ["double", "int64"]
    columns = table.to_pydict()
    assert columns["StudyDate"] == [datetime.date(2024, 3, 1)] * 2 and columns["site"] == ["north"] * 2
    assert (columns["SliceThickness"], columns["PixelSpacing"]) == (["1.5", "thin"], [None, [0.5, 1]])
    assert json.loads(columns["ProcedureCodeSequence"][0]) == [{"CodeValue": "A"}]

    run(
        local.folder,
        "parquet",
        target,
        "--level",
        "study",
        "--columns",
        "PatientID,ModalitiesInStudy",
        "--search",
        "KVP>90",
    )
    assert pq.read_table(target).to_pylist() == [
        {"site": "north", "PatientID": "P2", "ModalitiesInStudy": ["CT"], "KVP": 120}
    ]
    run(local.folder, "parquet", target, "--search", "nothing")
    assert pq.read_table(target).num_rows == 0


def test_parquet_takes_every_attribute_of_real_files(local, run, target):
    paths = [
        Path(get_testdata_file(f"{name}.dcm"))
        for name in f"CT_small MR_small JPEG2000 rtdose {OTHERS}".split()
    ]
    store(local.archive, *paths)
    run(local.folder, "parquet", target)
    rows = {row["Modality"]: row for row in pq.read_table(target).to_pylist()}
    ct = pydicom.dcmread(paths[0])
    assert len(rows) == 7 and rows["CT"]["ImageType"] == list(ct.ImageType)
    assert rows["CT"]["00191023"] == ct[0x00191023].value
