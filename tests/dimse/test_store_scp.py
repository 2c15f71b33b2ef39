"""What modalities really send, through real sockets."""

import hashlib
import json
import resource
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydicom import uid
from pynetdicom import sop_class as classes

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.dicom.part10 import file_meta
from tests.dimse import peers
from tests.support import needs, samples

FIND = classes.StudyRootQueryRetrieveInformationModelFind
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def local(node):
    with LocalNode(node.folder) as local:
        yield local


@pytest.fixture
def as_file(tmp_path):
    """Wraps data set bytes in file meta of any content, which the sender uses for its command."""

    def write(data, sop_class=uid.CTImageStorage, syntax=uid.ExplicitVRLittleEndian):
        path = tmp_path / hashlib.sha256(data + sop_class.encode()).hexdigest()
        path.write_bytes(file_meta(sop_class, samples.uid(), syntax) + data)
        return path

    return write


def replaced(dataset, old, new):
    """The data set's bytes, with one short-VR value replaced as it stands."""
    data, old = samples.dataset_bytes(dataset), old.ljust(len(old) + len(old) % 2)
    assert data.count(struct.pack("<H", len(old)) + old) == 1
    return data.replace(struct.pack("<H", len(old)) + old, struct.pack("<H", len(new)) + new)


def stored(local, dataset):
    """The bytes of each instance of its study."""
    result = []
    for instance in retrieve.by_uid(local.archive, dataset.StudyInstanceUID):
        with retrieve.opened(local.archive, instance) as source:
            result.append(b"".join(source.data_set()))
    return sorted(result)


def found(node, level="STUDY", **keys):
    query = peers.data_set(QueryRetrieveLevel=level, SpecificCharacterSet="ISO_IR 192", **keys)
    with peers.calling(node, FIND) as association:
        return [answer for _, answer in association.send_c_find(query, FIND) if answer]


@pytest.mark.parametrize(
    ("charset", "raw", "typed"),
    [
        ("ISO_IR 100", "Núñez^José".encode("latin-1"), "nunez^jose"),
        ("ISO IR100", "Müller^Jörg".encode("latin-1"), "MULLER*"),
        ("NONSENSE", "Peña^Inés".encode(), "pena^ines"),
        (None, "Peña^Inés".encode("latin-1"), "Peña*"),
        ("ISO_IR 100", "Peña^Inés".encode(), "pena*"),
        ("ISO_IR 192", "Peña^Inés".encode("latin-1"), "pena*"),
        ("ISO_IR 144", "Иванов^Пётр".encode("iso8859-5"), "иванов*"),
        ("\\ISO 2022 IR 87", b"Yamada^Tarou=" + "山田^太郎".encode("iso2022_jp"), "山田*"),
    ],
)
def test_a_name_in_any_character_set_is_kept_and_found_as_typed(node, local, as_file, charset, raw, typed):
    dataset = samples.instance(SpecificCharacterSet=charset and "PLACEHOLDER")
    data = replaced(dataset, b"Quispe^Rosa", raw.ljust(len(raw) + len(raw) % 2))
    if charset:
        data = data.replace(b"\x0c\0PLACEHOLDER ", b"\x10\0" + charset.encode().ljust(16))
    node.store([as_file(data)])
    assert stored(local, dataset) == [data]
    assert len(found(node, PatientName=typed, StudyInstanceUID=dataset.StudyInstanceUID)) == 1


def test_a_device_can_be_given_a_default_character_set(node, as_file):
    node.cli("device", "add", "GREEK", "127.0.0.1:104", "--charset", "ISO_IR 126")
    dataset = samples.instance(SpecificCharacterSet=None)
    node.store(
        [as_file(replaced(dataset, b"Quispe^Rosa", "Διονυσιος ".encode("iso8859-7")))], calling="GREEK"
    )
    (answer,) = found(node, PatientName="Διονυσιος", StudyInstanceUID="")
    assert answer.StudyInstanceUID == dataset.StudyInstanceUID


def test_unusual_encodings_are_stored_unchanged_and_indexed(node, local, as_file):
    study = {"StudyInstanceUID": samples.uid()}
    syntaxes = (uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian)
    sources = [samples.instance(syntax=syntax, **study) for syntax in syntaxes]
    private = (
        b"\x41\0\x10\0LO\4\0ACME\x41\0\1\x10UN\0\0\xff\xff\xff\xff\xfe\xff\0\xe0\xff\xff\xff\xff"
        b"\x10\0\x20\0\2\0\0\0ID\xfe\xff\x0d\xe0\0\0\0\0\xfe\xff\xdd\xe0\0\0\0\0"
    )
    sources.append(as_file(samples.dataset_bytes(samples.instance(PixelData=None, **study)) + private))
    sources.append(as_file(replaced(samples.instance(**study), b"Synthetic", b"Odd")))
    node.store(sources)
    assert stored(local, sources[0]) == sorted(map(samples.dataset_bytes, sources))
    assert len(found(node, "IMAGE", SOPInstanceUID="", **study)) == len(sources)


def test_values_that_break_their_vr_are_stored_unchanged_and_json_stays_strict(node, local, as_file):
    study = {"StudyInstanceUID": samples.uid()}
    edits = [(b"120", b"12,5"), (b"120", b"high"), (b"120", b"NaN "), (b"Axial", b"x" * 300)]
    edits += [(b"20240131", b"2024.01.31"), (b"20240131", b"2024-01-31")]
    datasets = [samples.instance(**study) for _ in edits]
    contents = [replaced(dataset, *edit) for dataset, edit in zip(datasets, edits, strict=True)]
    node.store([as_file(data) for data in contents])
    assert stored(local, datasets[0]) == sorted(contents)
    assert len(found(node, "IMAGE", StudyDate="20240131", KVP="", **study)) == len(edits)
    query = f"StudyInstanceUID={study['StudyInstanceUID']}"
    reply = node.cli("search", query, "KVP=*", "--level", "instance", "--format", "json").stdout
    assert len(json.loads(reply, parse_constant=pytest.fail)) == len(edits)


def test_private_and_retired_classes_and_unknown_syntaxes_are_accepted_mid_study(node, local, as_file):
    study = {"StudyInstanceUID": samples.uid()}
    private, retired, future = (
        "1.3.12.2.1107.5.9.1",
        "1.2.840.10008.5.1.4.1.1.6",
        "1.2.840.10008.5.1.4.1.1.999",
    )
    sources = [samples.instance(SOPClassUID=sop_class, **study) for sop_class in (private, retired, future)]
    # Each has its own class: as a sender, pynetdicom cannot choose between an unknown syntax and another.
    for sop_class, syntax in ((uid.MRImageStorage, "1.2.3.4.5.6"), (uid.CTImageStorage, uid.MPEG2MPML)):
        dataset = samples.instance(SOPClassUID=sop_class, PixelData=None, **study)
        sources.insert(1, as_file(samples.dataset_bytes(dataset), sop_class, syntax=syntax))
    node.store(sources)
    assert stored(local, sources[0]) == sorted(map(samples.dataset_bytes, sources))


def test_a_class_that_differs_from_the_command_is_stored_and_recorded(node, local, as_file):
    dataset = samples.instance()
    node.store([as_file(samples.dataset_bytes(dataset), uid.MRImageStorage)])
    local.archive.try_catch_up_index()
    (document,) = local.archive.documents(f"clinic:{dataset.StudyInstanceUID}", "instance")
    assert uid.MRImageStorage in document.body["problems"][0]


def test_a_bad_data_set_is_refused_by_name_and_kept_aside_and_the_association_lives_on(node, as_file):
    bad = {
        "Study Instance UID": samples.dataset_bytes(samples.instance(StudyInstanceUID=None)),
        "Series Instance UID": samples.dataset_bytes(samples.instance(SeriesInstanceUID=None)),
        "SOP Instance UID": samples.dataset_bytes(samples.instance(SOPInstanceUID=None)),
        "truncated": samples.dataset_bytes(samples.instance())[:-100],
    }
    node.store([samples.instance()])
    with peers.calling(node, uid.CTImageStorage) as association:
        for cause, data in bad.items():
            status = association.send_c_store(as_file(data))
            assert (status.Status, cause in status.ErrorComment) == (0xC000, True)
            assert (node.folder / "rejected" / hashlib.sha256(data).hexdigest()).read_bytes() == data
        assert association.send_c_store(samples.instance()).Status == 0


def test_a_hostile_uid_or_name_stays_text(node, tmp_path):
    name, study = "<b>'; DROP TABLE studies;--", "../../../escaped"
    dataset = samples.instance(PatientName=name, StudyInstanceUID=study, SeriesInstanceUID="/tmp/x")
    dataset.SOPInstanceUID = "../../evil"
    node.store([dataset])
    assert [str(answer.PatientName) for answer in found(node, PatientName="", StudyInstanceUID=study)] == [
        name
    ]
    target = tmp_path / "a" / "b" / "c" / "out"
    node.cli("export", target, "--study", study)
    (written,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert written.is_relative_to(target)
    assert samples.digest(written) == samples.digest(dataset)


def test_patients_are_never_merged_and_two_in_one_study_are_flagged(node, local):
    marker = {"PatientName": "Apart^Kept"}
    datasets = [samples.instance(PatientID="", **marker) for _ in range(2)]
    datasets += [samples.instance(PatientID="77", IssuerOfPatientID=issuer, **marker) for issuer in "AB"]
    mixed = samples.study(2)
    mixed[1].PatientID = "somebody else"
    node.store(datasets + mixed)
    assert len(found(node, "STUDY", NumberOfPatientRelatedStudies="1", **marker)) == 4
    assert local.archive.study(f"clinic:{mixed[0].StudyInstanceUID}").flags == ["mixed-patients"]


def test_one_instance_on_many_associations_at_once_is_one_intact_copy(node, local):
    dataset = samples.instance(rows=512, noise=True)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda _: node.store([dataset]), range(8))) == [[0]] * 8
    assert stored(local, dataset) == [samples.dataset_bytes(dataset)]
    assert len(local.archive.documents(f"clinic:{dataset.StudyInstanceUID}", "instance")) == 1


@pytest.mark.parametrize("options", [[], ["--max-send-pdu", "4096"], ["+C"], ["-R", "--user", "someone"]])
def test_dcmtk_sends_each_file_in_its_own_syntax(node, local, tmp_path, options):
    study = {"StudyInstanceUID": samples.uid(), "rows": 300}
    syntaxes = peers.PLAIN[: 1 if "+C" in options else 2]
    paths = samples.write([samples.instance(syntax=syntax, **study) for syntax in syntaxes], tmp_path)
    needs.run_dcmtk("storescu", *options, "127.0.0.1", node.dicom_port, *paths)
    assert stored(local, peers.data_set(StudyInstanceUID=study["StudyInstanceUID"])) == sorted(
        map(samples.dataset_bytes, paths)
    )


def test_a_full_disk_refuses_cleanly_and_storing_resumes_unaided(node, local):
    dataset = samples.instance(rows=4096, noise=True)
    before = resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE)
    with peers.calling(node, uid.CTImageStorage, classes.Verification) as association:
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (16 << 20, before[1]))
        try:
            status = association.send_c_store(dataset)
        finally:
            resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, before)
        assert (status.Status, "disk is full" in status.ErrorComment) == (0xA700, True)
        assert stored(local, dataset) == []
        assert not [path for path in (node.folder / "incoming").iterdir() if path.stat().st_size >= 16 << 20]
        assert association.send_c_store(dataset).Status == 0
    assert stored(local, dataset) == [samples.dataset_bytes(dataset)]
