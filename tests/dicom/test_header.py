import contextlib
import io
import json
import struct
import tracemalloc
import zlib

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.dicom import bulk, part10
from edgenode.dicom.header import MAX_ELEMENTS, MAX_HEADER_BYTES, read_header
from edgenode.dicom.scanner import MAX_DEPTH, Scanner
from edgenode.dicom.syntaxes import BIG_ENDIAN, DEFLATED, EXPLICIT, IMPLICIT, JPEG_BASELINE
from edgenode.model import canonical
from edgenode.model.errors import BadDicom
from tests.dicom.corpus import FILES, READABLE, UNREADABLE
from tests.dicom.handmade import ITEM_END, SEQUENCE_END, START, UNDEFINED, element, header_of, item, open_file
from tests.support import samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAME = element(0x00100010, "PN", b"A^B ")


def assert_same(ours, theirs):
    assert set(ours) == {f"{tag:08X}" for tag in theirs.keys() if tag.element}  # noqa: SIM118
    for key, attribute in ours.items():
        reference = theirs[key]
        if reference.VR == "SQ":
            for one, other in zip(attribute.get("Value", []), reference.value, strict=True):
                assert_same(one, other)
        elif "Value" in attribute and reference.VR != "UN" and reference.value != "1A":
            expected = reference.to_json_dict(None, 0).get("Value", [])
            assert [trimmed(value) for value in attribute["Value"]] == [trimmed(value) for value in expected]


def trimmed(value):
    if isinstance(value, dict):
        return {group: text for group, text in value.items() if text}
    return value.strip() or None if isinstance(value, str) else value


def test_every_sample_file_reads_as_pydicom_reads_it():
    assert len(READABLE) > 150
    for name, path in READABLE.items():
        header = open_file(path)[1].json
        assert canonical.clean(header) == header, name
        assert_same(header, pydicom.dcmread(path, force=True))


@pytest.mark.parametrize(("name", "cause"), UNREADABLE.items())
def test_broken_sample_files_are_refused_with_the_cause(name, cause):
    with pytest.raises(BadDicom, match=cause):
        open_file(FILES[name])


@pytest.mark.parametrize("declared", [IMPLICIT, EXPLICIT, BIG_ENDIAN, DEFLATED, JPEG_BASELINE, ""])
@pytest.mark.parametrize("real", [IMPLICIT, EXPLICIT, BIG_ENDIAN, DEFLATED])
def test_the_real_encoding_wins_over_the_declared_one(real, declared):
    header = header_of(samples.dataset_bytes(samples.instance(syntax=pydicom.uid.UID(real))), declared)
    assert (header.syntax, header.json["00280010"]["Value"]) == (real, [16])
    assert bool(header.problems) == (real != declared)


def test_a_private_syntax_is_kept_and_a_compressed_one_is_recognised():
    assert header_of(element(0x00080018, None, b"1.23"), "1.2.840.113619.5.2").syntax == "1.2.840.113619.5.2"
    assert header_of(samples.dataset_bytes(FILES["SC_rgb_jpeg_dcmtk.dcm"]), EXPLICIT).syntax == JPEG_BASELINE


@pytest.mark.parametrize("length", [UNDEFINED, None])
@pytest.mark.parametrize("inner_vr", [None, "LO"])
def test_a_private_sequence_with_vr_un_is_read(length, inner_vr):
    content = (
        item(element(0x00100020, inner_vr, b"ID"), UNDEFINED) + ITEM_END + (SEQUENCE_END if length else b"")
    )
    header = header_of(START + element(0x00091001, "UN", content, length) + NAME).json
    assert header["00091001"] == {"vr": "SQ", "Value": [{"00100020": {"vr": "LO", "Value": ["ID"]}}]}
    assert "00100010" in header


def test_odd_lengths_stray_implicit_elements_and_trailing_zeros_are_tolerated():
    header = header_of(
        START + element(0x00100010, "PN", b"Odd") + element(0x00100020, None, b"ID") + bytes(11)
    )
    assert header.json["00100010"]["Value"] == [{"Alphabetic": "Odd"}]
    assert header.json["00100020"]["Value"] == ["ID"]
    assert header.problems == ("11 bytes after the last element are not DICOM.",)


@pytest.mark.parametrize(
    ("vr", "raw", "expected"),
    [
        ("DS", b"1,5\\2.50\\\\NaN\\1e999\\1_0", ["1,5", 2.5, None, "NaN", "1e999", "1_0"]),
        ("IS", b" 12\\abc\\1.5", [12, "abc", "1.5"]),
        ("FD", struct.pack("<3d", float("nan"), float("inf"), 2.0), ["nan", "inf", 2]),
        ("DA", b"1997.04.24", ["1997.04.24"]),
        ("SH", b"x" * 500, ["x" * 500]),
    ],
)
def test_values_that_break_their_vr_stay_text_in_strict_json(vr, raw, expected):
    header = header_of(START + element(0x00181020, vr, raw)).json
    assert json.loads(json.dumps(header, allow_nan=False))["00181020"]["Value"] == expected


def test_the_same_bytes_follow_their_own_character_set_sign_and_creator():
    def read(charset, signed, creator):
        fields = {0x00080005: charset, 0x00100020: b"\xb8\xd2", 0x00190010: creator, 0x00191002: b"\1\0\0\0"}
        fields |= {0x00280103: signed, 0x00280106: b"\xff\xff"}
        header = header_of(
            b"".join(element(tag, None, value) for tag, value in fields.items()), IMPLICIT
        ).json
        return header["00100020"]["Value"], header["00280106"]["Value"], header["00191002"]["vr"]

    assert read(b"ISO_IR 144", b"\0\0", b"GEMS_ACQU_01") == (["Ив"], [65535], "SL")
    assert read(b"ISO_IR 144", b"\1\0", b"OTHERS") == (["Ив"], [-1], "UN")
    assert read(b"ISO_IR 166", b"\0\0", b"OTHERS") == (["ธา"], [65535], "UN")


def test_a_cut_anywhere_but_between_elements_is_called_truncated():
    inner = element(0x00081140, "SQ", item(NAME, UNDEFINED) + ITEM_END + SEQUENCE_END, UNDEFINED)
    pixels = element(0x7FE00010, "OB", item(b"") + item(b"abcd") + SEQUENCE_END, UNDEFINED)
    data = START + inner + pixels
    for cut in set(range(1, len(data))) - {len(START), len(START + inner)}:
        with pytest.raises(BadDicom, match="truncated"):
            header_of(data[:cut], JPEG_BASELINE)
    with pytest.raises(BadDicom, match="truncated"):
        header_of(samples.dataset_bytes(samples.instance(syntax=pydicom.uid.UID(DEFLATED)))[:-40], DEFLATED)


@pytest.mark.parametrize("defined", [True, False])
def test_nesting_is_limited(defined):
    def nested(depth):
        data = NAME
        for _ in range(depth):
            content = item(data) if defined else item(data, UNDEFINED) + ITEM_END + SEQUENCE_END
            data = element(0x00081140, "SQ", content, None if defined else UNDEFINED)
        return data

    assert json.dumps(header_of(nested(MAX_DEPTH)).json).count("SQ") == MAX_DEPTH
    for depth in (MAX_DEPTH + 1, 5000):
        with pytest.raises(BadDicom, match="nest"):
            header_of(nested(depth))


def test_too_many_elements_are_refused():
    data = b"".join(
        element(0x00091000 + (n // 4096 << 17) + n % 4096, "LO", b"") for n in range(MAX_ELEMENTS)
    )
    with pytest.raises(BadDicom, match="elements"):
        header_of(START + data)


def test_endless_nested_items_are_refused(monkeypatch):
    monkeypatch.setattr("edgenode.dicom.scanner.MAX_STEPS", 10_000)
    with pytest.raises(BadDicom, match="elements"):
        header_of(START + element(0x00081140, "SQ", item(b"") * 50_000))


def test_the_largest_elements_go_by_reference_and_can_be_found_again():
    def sequence(tag, count):
        return element(tag, "SQ", item(element(0x0040A160, "UT", b"x" * 100_000)) * count)

    waveform = element(0x54000100, "SQ", item(NAME) + item(element(0x54001010, "OW", b"ab" * 1000)))
    data = (
        START
        + NAME
        + sequence(0x00400100, 15)
        + sequence(0x0040A730, 30)
        + sequence(0x52009230, 40)
        + waveform
    )
    header = header_of(data).json
    assert len(canonical.encode(header)) < MAX_HEADER_BYTES
    assert [key for key in header if "BulkDataURI" in header[key]] == ["0040A730", "52009230"]
    reference = header["54000100"]["Value"][1]["54001010"]
    assert reference["BulkDataURI"] == "54000100/1/54001010"
    assert bulk.binary_value(Scanner(io.BytesIO(data), EXPLICIT), reference, 9999) == b"ab" * 1000


def test_a_large_deflated_object_is_never_held_whole():
    deflater, size = zlib.compressobj(1, wbits=-15), 128 << 20
    data = deflater.compress(START + element(0x7FE00010, "OW", b"", size))
    data += b"".join(deflater.compress(bytes(1 << 20)) for _ in range(size >> 20)) + deflater.flush()
    tracemalloc.start()
    try:
        header = read_header(io.BytesIO(data), DEFLATED)
        assert tracemalloc.get_traced_memory()[1] < size / 8
    finally:
        tracemalloc.stop()
    assert header.json["7FE00010"] == {"vr": "OW", "BulkDataURI": "7FE00010"}


def test_a_file_is_located_with_or_without_preamble_and_meta():
    data = samples.dataset_bytes(samples.instance())
    meta = part10.file_meta("1.2.3", "1.2.3.4", EXPLICIT)
    assert pydicom.dcmread(io.BytesIO(meta + data)).file_meta.MediaStorageSOPInstanceUID == "1.2.3.4"
    wrong_length = meta[:140] + bytes(4) + meta[144:]
    for start in (meta, wrong_length, meta[128:], meta[132:], meta[:132], b""):
        assert part10.locate(io.BytesIO(start + data))[:2] == (len(start), EXPLICIT)
    for other in (b"", bytes(500), b"Dear colleague, " * 20, b"\x89PNG\r\n\x1a\n" + bytes(200), meta):
        with pytest.raises(BadDicom):
            part10.locate(io.BytesIO(other))


@given(
    st.sampled_from(["test-SR.dcm", "UN_sequence.dcm", "image_dfl.dcm", "chrH32.dcm", "rtplan.dcm"]),
    st.data(),
)
def test_a_damaged_file_is_read_or_refused_but_breaks_nothing(name, draw):
    data = bytearray(FILES[name].read_bytes())
    for position in draw.draw(st.lists(st.integers(128, min(len(data), 2500) - 1), min_size=1, max_size=6)):
        data[position] = draw.draw(st.sampled_from([0, 1, 0x1B, 0x80, 0xE0, 0xFE, 0xFF]))
    with contextlib.suppress(BadDicom):
        header = open_file(bytes(data))[1].json
        assert json.loads(canonical.encode(header)) == header
