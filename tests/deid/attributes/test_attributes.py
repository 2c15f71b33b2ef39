"""What becomes of a header."""

import io
from datetime import datetime

import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import DataElement, Dataset, config, uid
from pydicom.data import get_charset_files, get_testdata_file

from edgenode.deid import profile, pseudonyms
from edgenode.deid.attributes.cleaning import Cleaner
from edgenode.deid.attributes.words import clean_text
from edgenode.deid.withheld import Withheld
from edgenode.model.errors import BadDicom
from tests.deid import markers
from tests.deid.copies import KEY, copy_bytes, copy_of, errors_of, with_options
from tests.support import samples

pytestmark = [pytest.mark.usefixtures("no_text_search"), pytest.mark.filterwarnings("ignore::UserWarning")]
VARIED = """CT_small MR_small_bigendian MR_small_implicit MR-SIEMENS-DICOM-WithOverlays eCT_Supplemental
    emri_small_RLE liver_1frame rtdose rtplan rtstruct test-SR waveform_ecg US1_J2KR OBXXXX1A
    SC_rgb_jpeg_dcmtk JPEG-LL"""
UIDS = ("SOPInstanceUID", "StudyInstanceUID", "SeriesInstanceUID")


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return dataset


def code(value, scheme, meaning):
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def raw(dataset, tag, vr, value):
    dataset[tag] = DataElement(tag, vr, value, already_converted=True, validation_mode=config.IGNORE)
    return dataset


def day(text):
    return datetime.strptime(text[:14], "%Y%m%d%H%M%S" if len(text) > 8 else "%Y%m%d")


@pytest.fixture(scope="module")
def marked():
    return markers.marked_file()


@pytest.mark.parametrize(
    "chosen",
    ["default", "basic", with_options("clean-descriptors", "clean-structured-content", "safe-private")],
)
def test_no_marker_is_left_and_the_file_is_released(marked, chosen):
    data, places = marked
    copy = copy_bytes(data, chosen)
    assert len(places) > 483
    assert [places[marker] for marker in markers.found_in(copy)] == []
    before, after = (pydicom.dcmread(io.BytesIO(file)).pixel_array for file in (data, copy))
    assert (before == after).all()


def test_no_true_date_is_left_and_no_age_above_ninety(marked):
    copy = copy_of(marked[0])
    values = {
        vr: {str(e.value) for e in copy.iterall() if vr == e.VR and e.value} for vr in ("DA", "DT", "AS")
    }
    assert {text[:8] for text in values["DA"] | values["DT"]} == {copy.StudyDate, "19000101"}
    assert 365 <= (day(markers.DATE) - day(copy.StudyDate)).days <= 3650
    assert values["AS"] == {"090Y"}
    assert copy.PatientBirthDate == ""
    # The true value of this one is public, so its shifted value would give the shift away.
    assert copy.ContextGroupVersion.startswith("19000101")

    basic = copy_of(marked[0], "basic")
    assert {str(e.value)[:8] for e in basic.iterall() if e.VR in ("DA", "DT", "TM")} == {
        "",
        "19000101",
        "000000",
    }
    assert "PatientAge" not in basic


def test_the_default_keeps_what_research_needs_and_records_the_method():
    source = samples.instance(PatientWeight="61.50", ConvolutionKernel="B30f", EthnicGroup="Aymara")
    copy = copy_of(source)
    assert (copy.PatientSex, copy.PatientAge, str(copy.PatientWeight)) == ("F", "053Y", "61.50")
    assert (copy.KVP, copy.ConvolutionKernel, copy.StudyTime) == (120, "B30f", "101500")
    assert not {"EthnicGroup", "StudyDescription", "SeriesDescription"} & set(copy.dir())
    assert (copy.PatientIdentityRemoved, copy.LongitudinalTemporalInformationModified) == ("YES", "MODIFIED")
    assert [c.CodeValue for c in copy.DeidentificationMethodCodeSequence] == ["113100", "113107", "113108"]


@pytest.mark.parametrize(
    ("option", "keyword", "value"),
    [
        ("full-dates", "StudyDate", "20240131"),
        ("patient-characteristics", "SmokingStatus", "YES"),
        ("device-identity", "DeviceSerialNumber", "SN-778899"),
        ("institution-identity", "InstitutionName", "Clínica São João"),
        ("uids", "FrameOfReferenceUID", "1.2.826.0.1.4455.66"),
        ("clean-descriptors", "SeriesDescription", "Chest 1.25mm arterial"),
    ],
)
def test_an_option_keeps_its_attributes_and_no_other_option_does(option, keyword, value):
    source = samples.instance(**{keyword: value})
    others = {"modified-dates", "patient-characteristics", "device-identity", "institution-identity", "uids"}
    assert copy_of(source, with_options(option)).get(keyword) == value
    assert copy_of(source, with_options(*others - {option})).get(keyword) != value


def test_a_profile_can_keep_and_remove_single_attributes_but_never_a_name():
    chosen = with_options(keep=["SeriesDescription", "StudyDescription"], remove=["KVP"])
    copy = copy_of(samples.instance(SeriesDescription="Odd words", StudyDescription="Sra Quispe"), chosen)
    assert copy.SeriesDescription == "Odd words"
    assert not {"KVP", "StudyDescription"} & set(copy.dir())


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_safe_private_keeps_only_listed_numbers_wherever_their_block_is(syntax):
    source = samples.instance(syntax=syntax)
    source.private_block(0x0019, "SOMEONE ELSE", create=True).add_new(0x0C, "IS", "7")
    block = source.private_block(0x0019, "SIEMENS MR HEADER", create=True)
    block.add_new(0x0C, "IS", "1000")
    block.add_new(0x0E, "FD", [0.5, 0.5, 0.7])
    block.add_new(0x0D, "CS", "QUISPE")
    kept = {int(e.tag): e.value for e in copy_of(source, with_options("safe-private")) if e.is_private}
    assert kept == {0x00190011: "SIEMENS MR HEADER", 0x0019110C: 1000, 0x0019110E: [0.5, 0.5, 0.7]}
    assert not any(element.is_private for element in copy_of(source))


@pytest.mark.parametrize(
    ("text", "cleaned"),
    [
        ("AX T2 FLAIR 5 mm post contrast", "AX T2 FLAIR 5 mm post contrast"),
        ("Tórax sin contraste, Dr. Ibáñez", ""),
        ("Tórax PA, Dr. Ibáñez", "torax PA, *"),
        ("CXR Tuberkulose? tuberculosis ausgeschlossen", ""),
        ("knee 3/4/21 call 555 1 2 3", "knee *"),
        ("no fracture, aged 97", ""),
        ("chest 王小明 <b>", "chest *>"),
    ],
)
def test_cleaning_keeps_only_known_words(text, cleaned):
    assert clean_text(text, frozenset(), lambda word: False, whole=False) == cleaned


def test_a_known_word_goes_from_text_if_it_is_the_patients_name_and_stays_as_a_standard_term():
    source = samples.instance(
        PatientName="Hand^Lin",
        SeriesDescription="left hand",
        BodyPartExamined="HAND",
        PixelIntensityRelationship="LIN",
    )
    copy = copy_of(source, "descriptive")
    assert (copy.SeriesDescription, copy.BodyPartExamined) == ("left *", "HAND")
    assert copy.PixelIntensityRelationship == "LIN"


def test_a_coincidence_does_not_withhold_an_object():
    study = samples.uid()
    source = samples.instance(InstitutionName="Primary", StudyInstanceUID=study, UID=study)
    copy = copy_of(source, with_options("uids"))
    assert (copy.ImageType[1], copy.StudyInstanceUID) == ("PRIMARY", study)


def test_identity_in_a_place_that_should_be_safe_goes():
    source = samples.instance(
        PatientID="40417722",
        ManufacturerModelName="QUISPE_R",
        ConvolutionKernel="id40417722",
        BodyPartExamined="ROSAQUISPE",
        AcquisitionNumber="40417722",
        SoftwareVersions="clinic-a 1.0",
        AnatomicRegionSequence=code("69536005", "SCT", "Head of Rosa"),
        ProcedureCodeSequence=code("RX17", "99HOSP", "Hospital Central RX"),
    )
    raw(source, 0x00180050, "DS", "Rosa Quispe")
    raw(source, 0x00181310, "LO", "Someone Else")
    data = copy_bytes(source).lower()
    assert [
        word for word in (b"quispe", b"rosa", b"40417722", b"clinic-a", b"hosp", b"someone") if word in data
    ] == []
    assert copy_of(source).AnatomicRegionSequence[0].CodeMeaning == "Head"


@pytest.mark.parametrize("keyword", ["MakerNote", "CertifiedTimestamp", "FrameOriginTimestamp"])
def test_bytes_that_cannot_be_cleaned_go_even_if_written_as_words(keyword):
    source = raw(samples.instance(), pydicom.tag.Tag(keyword), "OW", b"Marisol ")
    assert b"Marisol" not in copy_bytes(source, "descriptive")


@pytest.mark.parametrize("keyword", ["PatientName", "StudyInstanceUID", "AccessionNumber"])
def test_the_gate_withholds_what_a_faulty_cleaner_lets_through(monkeypatch, keyword):
    honest, tag = Cleaner.item, pydicom.tag.Tag(keyword)
    monkeypatch.setattr(Cleaner, "item", lambda self, source: honest(self, source) | {tag: source[tag]})
    with pytest.raises(Withheld, match=f"left in {keyword}$"):
        copy_bytes(samples.instance())


def test_the_gate_searches_bytes_that_no_rule_can_clean():
    source = samples.instance(rows=64)
    source.PixelData = source.PixelData[:100] + b"Quispe^Rosa " + source.PixelData[112:]
    with pytest.raises(Withheld, match="PixelData"):
        copy_bytes(source)
    source = samples.instance(PatientID="77120034", FrameOfReferenceUID="1.2.826.0.77120034.1")
    with pytest.raises(Withheld, match="FrameOfReferenceUID"):
        copy_bytes(source, with_options("uids"))


@pytest.mark.parametrize("name", ["chrRuss.dcm", "chrH31.dcm", "chrX2.dcm", "chrGerm.dcm"])
def test_a_name_in_any_script_is_found_in_text_that_an_option_keeps(name):
    source = pydicom.dcmread(get_charset_files(name)[0])
    source.StationName = "CT " + max(str(source.PatientName).rstrip("=").split("=")[-1].split("^"), key=len)
    source.InstitutionName = "Hospital"
    copy = copy_of(source, with_options("device-identity", "institution-identity"), mask=())
    assert ("StationName" in copy, copy.InstitutionName) == (False, "Hospital")


def test_pseudonyms_are_stable_for_a_key_and_never_merge_people():
    def derived(site="clinic-a", key=KEY, chosen="default", **attributes):
        copy = copy_of(samples.instance(**attributes), chosen, key=key, site=site)
        return copy.PatientID, copy.StudyDate

    assert derived() == derived(PatientName="Quispe de Mamani^Rosa")
    assert derived(IssuerOfPatientID="MINSA") == derived("clinic-b", IssuerOfPatientID="MINSA")
    national = profile.Profile(shared_patient_ids=True)
    assert derived(chosen=national) == derived("clinic-b", chosen=national)
    different = [
        derived(),
        derived("clinic-b"),
        derived(key=bytes(32)),
        derived(PatientID=""),
        derived(PatientID=""),
    ]
    assert len({pseudonym for pseudonym, _ in different}) == 5
    assert derived()[1] != derived(key=bytes(32))[1]


@given(st.text(max_size=80))
def test_any_text_becomes_a_valid_uid(text):
    assert not text or uid.UID(pseudonyms.replace_uid(KEY, text)).is_valid


def test_pet_intervals_are_unchanged_across_midnight():
    drug = item(
        RadiopharmaceuticalStartDateTime="20240228234500",
        RadiopharmaceuticalStartTime="234500",
        RadionuclideTotalDose="370000000",
        RadionuclideHalfLife="6586.2",
    )
    source = samples.instance(
        SOPClassUID=uid.PositronEmissionTomographyImageStorage,
        Modality="PT",
        PatientWeight="70",
        SeriesDate="20240229",
        SeriesTime="004730",
        RadiopharmaceuticalInformationSequence=[drug],
    )
    copy = copy_of(source)
    given_at = copy.RadiopharmaceuticalInformationSequence[0]
    assert (
        day(copy.SeriesDate + copy.SeriesTime) - day(given_at.RadiopharmaceuticalStartDateTime)
    ).total_seconds() == 3750
    assert (given_at.RadiopharmaceuticalStartTime, given_at.RadionuclideTotalDose) == ("234500", 370e6)
    assert copy.PatientWeight == 70
    assert copy.SeriesDate != source.SeriesDate


@pytest.mark.parametrize("written", ["2024.01.31", "2024-01-31", "31/01/2024", "19000101", "20241399"])
def test_an_odd_date_is_shifted_or_emptied_and_never_kept(written):
    expected = copy_of(samples.instance()).StudyDate if written.startswith(("2024.", "2024-")) else ""
    assert copy_of(raw(samples.instance(), 0x00080020, "DA", written)).StudyDate == expected


@pytest.mark.parametrize("chosen", ["default", "basic", "descriptive"])
@pytest.mark.parametrize("kind", ["presentation", "rt", "sr"])
def test_references_to_images_still_resolve(kind, chosen):
    image = samples.instance(FrameOfReferenceUID=samples.uid())
    reference = [item(ReferencedSOPClassUID=image.SOPClassUID, ReferencedSOPInstanceUID=image.SOPInstanceUID)]
    series = [item(SeriesInstanceUID=image.SeriesInstanceUID, ReferencedImageSequence=reference)]
    contour = item(ContourImageSequence=reference, ContourData=["1.10", "2", "3"])
    referring = {
        "presentation": item(
            SOPClassUID=uid.GrayscaleSoftcopyPresentationStateStorage, ReferencedSeriesSequence=series
        ),
        "rt": item(
            SOPClassUID=uid.RTStructureSetStorage,
            ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=image.FrameOfReferenceUID)],
            ROIContourSequence=[item(ContourSequence=[contour])],
        ),
        "sr": item(
            SOPClassUID=uid.ComprehensiveSRStorage,
            ContentSequence=[item(ValueType="IMAGE", ReferencedSOPSequence=reference)],
        ),
    }[kind]
    referring.SOPInstanceUID, referring.file_meta = samples.uid(), samples.instance().file_meta
    target, copy = copy_of(image, chosen), copy_of(referring, chosen)
    links = [
        (e.keyword.removeprefix("Referenced"), e.value)
        for e in copy.iterall()
        if e.VR == "UI" and e.keyword not in ("SOPClassUID", "SOPInstanceUID")
    ]
    assert ("SOPInstanceUID", target.SOPInstanceUID) in links
    assert links == [(keyword, target.get(keyword)) for keyword, _ in links]


def test_a_report_keeps_its_outline_by_default_and_its_findings_when_cleaned():
    def number(concept, value, unit="a"):
        measured = item(NumericValue=value, MeasurementUnitsCodeSequence=code(unit, "UCUM", unit))
        return item(ValueType="NUM", ConceptNameCodeSequence=concept, MeasuredValueSequence=[measured])

    content = [
        item(
            ValueType="TEXT",
            ConceptNameCodeSequence=code("121071", "DCM", "Finding"),
            TextValue="Tuberculosis unlikely.",
        ),
        number(code("113838", "DCM", "DLP"), "415.82"),
        number(code("121033", "DCM", "Subject Age"), "97"),
        number(code("121033", "DCM", "Subject Age"), "200", "d"),
        number(code("121033", "DCM", "Subject Age"), "1164", "mo"),
        item(
            ValueType="DATE",
            ConceptNameCodeSequence=code("121031", "DCM", "Subject Birth Date"),
            Date="19260101",
        ),
    ]
    report = item(
        SOPClassUID=uid.ComprehensiveSRStorage, SOPInstanceUID=samples.uid(), ContentSequence=content
    )
    report.file_meta = samples.instance().file_meta
    text, dose, *_ = copy_of(report).ContentSequence
    assert (text.TextValue, list(dose.MeasuredValueSequence)) == ("REMOVED", [])
    text, *numbers, birth = copy_of(report, "descriptive").ContentSequence
    assert (text.TextValue, birth.Date) == ("Tuberculosis unlikely.", "19000101")
    assert [one.MeasuredValueSequence[0].NumericValue for one in numbers] == [415.82, 90, 200, 1080]


@pytest.mark.parametrize("chosen", ["default", "basic", "descriptive"])
@pytest.mark.parametrize(
    "name",
    VARIED.split(),
)
def test_dciodvfy_finds_no_new_errors(tmp_path, name, chosen):
    data = samples.part10(get_testdata_file(f"{name}.dcm", download=False))
    try:
        copy = copy_bytes(data, chosen)
    except Withheld:
        copy = copy_bytes(data, chosen, mask=[(0, 0, 8, 8)])
    assert errors_of(copy, tmp_path) <= errors_of(data, tmp_path)


def test_dciodvfy_would_notice_a_new_error(tmp_path):
    data = samples.part10(get_testdata_file("CT_small.dcm"))
    assert errors_of(copy_bytes(data, with_options(remove=["ImagePositionPatient"])), tmp_path) - errors_of(
        data, tmp_path
    )


@given(st.lists(st.tuples(st.integers(400, 1100), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_header_is_refused_or_cleaned_and_never_crashes(damage):
    data = bytearray(samples.part10(samples.instance(**dict.fromkeys(UIDS, "1.2.826.0.1.55.1"))))
    for offset, byte in damage:
        data[offset] = byte
    try:
        assert b"Quispe^Rosa" not in copy_bytes(bytes(data))
    except (BadDicom, Withheld):
        return
