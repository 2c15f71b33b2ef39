"""Photos, clips and PDFs become studies."""

import io
import json
import subprocess

import numpy as np
import pydicom
import pytest
from PIL import Image, ImageOps

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.deid.attributes.elements import read_tree
from edgenode.deid.pixels import triage
from edgenode.dicom import render, video
from edgenode.dicom.scanner import Scanner
from edgenode.files import captures, importer, sources
from tests.files.pictures import PLACE, clip, ffmpeg, photo, scene
from tests.support import needs, samples
from tests.web.console.harness import pdf_with

PATIENT = {"PatientName": "Peña^Inés", "PatientID": "P7"}
JPEG, NATIVE = pydicom.uid.JPEGBaseline8Bit, pydicom.uid.ExplicitVRLittleEndian


@pytest.fixture
def archive(tmp_path):
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        yield local.archive


@pytest.fixture
def store(archive, tmp_path):
    def store(data, modality=""):
        (path := tmp_path / "picture").write_bytes(data)
        destination = captures.new_study(archive, PATIENT, samples.uid(), modality)
        entries = sources.entries([path])
        ((_, outcome),) = importer.store_entries(archive, entries, "test", destination=destination)
        archive.try_catch_up_index()
        return outcome

    return store


@pytest.fixture
def made(archive, store, tmp_path):
    def made(data, modality=""):
        """The valid data set that a file becomes, and its picture or its video stream."""
        outcome = store(data, modality)
        assert outcome.state == "stored", outcome.reason
        with retrieve.opened(archive, retrieve.by_digest(archive, outcome.study, outcome.digest)) as opened:
            file = b"".join(opened.file())
            # Debian's dciodvfy takes the syntax of HEVC for an uncompressed one, so it is shown H.264's.
            (tmp_path / "made.dcm").write_bytes(file.replace(b"10008.1.2.4.107", b"10008.1.2.4.102"))
            dataset = pydicom.dcmread(io.BytesIO(file))
            assert PLACE.encode() not in file and b"12.3456" not in file
            assert samples.validation_errors(tmp_path / "made.dcm") == []
            if video.media_type(opened.instance.syntax):
                return dataset, b"".join(video.pieces(opened.scanner))
            return dataset, np.asarray(render.picture(opened.image())) if "Rows" in dataset else None

    return made


def upright(data):
    return np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB"), int)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_turned_upright_and_not_compressed_again(made, orientation):
    needs.program("jpegtran", "libjpeg-turbo-progs")
    data = photo(orientation=orientation, quality=60, progressive=orientation % 2 == 0)
    dataset, shown = made(data)
    assert (dataset.file_meta.TransferSyntaxUID, dataset.Modality) == (JPEG, "XC")
    assert np.abs(shown - upright(data)).max() <= 3 * (orientation > 1)  # The decoder rounds otherwise.
    assert len(dataset.PixelData) < len(data) and "PixelSpacing" not in dataset
    assert (dataset.AcquisitionDateTime, dataset.ImageComments[:12]) == ("20240506070809", "Uncalibrated")


@pytest.mark.parametrize(
    "data",
    [
        photo("PNG", 6),
        photo(orientation=6, picture=scene(61, 45)),
        photo(keep_rgb=True),
        photo(picture=scene().convert("CMYK")),
        photo("PNG", picture=scene().quantize()),
        photo("WEBP", 8),
    ],
    ids=["png", "part blocks", "rgb jpeg", "cmyk", "palette", "webp"],
)
def test_what_dicom_cannot_carry_as_it_is_keeps_its_exact_pixels(made, data):
    dataset, shown = made(data, "US")
    assert (dataset.file_meta.TransferSyntaxUID, dataset.Modality) == (NATIVE, "US")
    assert np.array_equal(shown, upright(data))


def test_without_jpegtran_a_turned_jpeg_is_decoded(made, monkeypatch, tmp_path):
    (tmp_path / "dciodvfy").symlink_to(needs.program("dciodvfy", "dicom3tools"))
    monkeypatch.setenv("PATH", str(tmp_path))
    assert np.array_equal(made(data := photo(orientation=6))[1], upright(data))
    assert made(photo(), "CR")[0].file_meta.TransferSyntaxUID == JPEG


def test_grey_depth_and_transparency_are_kept(made):
    values = np.arange(48 * 64, dtype="u2").reshape(48, 64) * 20
    assert np.array_equal(made(photo("PNG", picture=Image.fromarray(values)))[0].pixel_array, values)
    assert made(photo(picture=scene().convert("L")))[0].PhotometricInterpretation == "MONOCHROME2"
    assert made(photo("PNG", picture=Image.new("RGBA", (5, 3))))[1].min() == 255


def test_heic_becomes_an_upright_jpeg(made, tmp_path):
    (tmp_path / "in.jpg").write_bytes(data := photo(orientation=6, picture=scene(128, 96)))
    command = [needs.program("heif-enc", "libheif-examples"), "-q", "90", "in.jpg", "-o", "out.heic"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    # A phone says how to turn it in a property of the picture. This encoder writes none, so one is replaced.
    dataset, shown = made((tmp_path / "out.heic").read_bytes().replace(b"pixi\0", b"irot\3", 1))
    assert dataset.LossyImageCompressionMethod == ["ISO_23008_2", "ISO_10918_1"]
    assert np.abs(shown - upright(data)).mean() < 4


@pytest.mark.parametrize(
    ("name", "options", "codec", "modality"),
    [
        ("a.mp4", (), "libx264", ""),
        ("a.mp4", ("-movflags", "frag_keyframe+empty_moov", "-g", "4"), "libx264", "US"),
        ("a.mov", ("-f", "lavfi", "-i", "sine=duration=1", "-movflags", "faststart"), "libx265", "US"),
        ("a.mp4", ("-i", "SUBTITLES", "-c:s", "mov_text"), "libx264", ""),
    ],
)
def test_a_clip_keeps_every_frame_and_loses_its_location(made, tmp_path, name, options, codec, modality):
    (subtitles := tmp_path / "gps.srt").write_text(f"1\n00:00:00,000 --> 00:00:01,000\n{PLACE}\n")
    path = clip(tmp_path / name, *(subtitles if one == "SUBTITLES" else one for one in options), codec=codec)
    assert PLACE.encode() in path.read_bytes()
    dataset, stream = made(path.read_bytes(), modality)
    assert (dataset.NumberOfFrames, dataset.FrameTime, dataset.Columns) == (10, 100, 64)
    assert dataset.Modality == (modality or "XC")
    (tmp_path / "out.mp4").write_bytes(stream)
    before, after = (ffmpeg("-i", one, "-f", "rawvideo", "-") for one in (path, tmp_path / "out.mp4"))
    assert before == after != b""


def test_a_photo_of_a_film_reaches_research_only_after_review(made):
    dataset, _ = made(photo(), "CR")
    tree, _ = read_tree(Scanner(io.BytesIO(samples.dataset_bytes(dataset)), JPEG))
    assert triage.review_reason(tree, auto_mask=True) == triage.DOCUMENT


def test_a_photo_joins_a_corrected_study_as_the_same_patient(archive):
    key = importer.store_file(archive, io.BytesIO(samples.part10(samples.instance())), "test").study
    archive.write("correction", key, {"changes": {"PatientID": "RIGHT"}})
    captures.store(archive, io.BytesIO(photo()), "photo", captures.known_study(archive, key))
    archive.try_catch_up_index()
    study = archive.study(key)
    assert (study.held, study.attributes["PatientID"], bool(study.flags)) == (2, "RIGHT", False)


def test_a_pdf_is_kept_as_it_is(made):
    dataset, _ = made(data := pdf_with("Lab result"))
    assert dataset.EncapsulatedDocument[: dataset.EncapsulatedDocumentLength] == data


def test_what_is_cut_short_or_unfit_is_refused_with_a_remedy(store, tmp_path):
    whole = clip(tmp_path / "a.mp4", "-movflags", "faststart").read_bytes()
    for data in (photo()[:-300], photo("PNG")[:-300], pdf_with("x")[:-30], whole[:-200], whole[:30]):
        assert "Copy it again" in str(store(data).reason)
    assert "H.264" in str(store(clip(tmp_path / "b.mp4", codec="mpeg4").read_bytes()).reason)
    assert "megapixels" in str(store(photo("PNG", picture=Image.new("1", (8000, 6000)))).reason)
    assert store(samples.part10(samples.instance())).state == store(b"text").state == "refused"


def test_import_makes_one_study_however_often_it_runs_and_it_reaches_the_hub(network, tmp_path):
    hub, node = network.node("hub", "regional"), network.node("clinic")
    node.join(hub)
    (folder := tmp_path / "phone").mkdir()
    for name, data in {"a.jpg": photo(), "b": photo("PNG"), ".DS_Store": b"x"}.items():
        (folder / name).write_bytes(data)
    unnamed = node.cli("import", folder, check=False)
    assert (unnamed.returncode, "--patient-name" in unnamed.stderr) == (1, True)
    command = ("import", folder, "--patient-name", "Peña^Inés", "--patient-id", "P7", "--modality", "us")
    assert node.cli(*command).stdout.startswith("2 stored")
    assert node.cli(*command).stdout.startswith("0 stored, 2 duplicate")
    ordered = ("--patient-name", "Roy^Al", "--patient-id", "P8", "--modality", "CR", "--procedure", "Hand")
    uid = node.cli("order", "add", *ordered, "--accession", "A8").stdout.strip()
    node.cli("import", folder / "a.jpg", "--order", "A8")
    node.cli("import", folder / "b", "--study", uid)
    hub.wait_until_holds(4)
    assert len(json.loads(hub.cli("search", "PatientID=P7 Modality=US", "--format", "json").stdout)) == 1
    query = (
        "search",
        "PatientID=P8 Modality=CR AccessionNumber=A8",
        "--level",
        "instance",
        "--format",
        "json",
    )
    assert [one["StudyInstanceUID"] for one in json.loads(hub.cli(*query).stdout)] == [uid, uid]
    assert "A8" not in node.cli("order", "list").stdout
    assert json.loads(hub.cli("case", "show", uid, "--json").stdout)["state"] in ("unassigned", "waiting")
