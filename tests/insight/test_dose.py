import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import corrections, retractions
from edgenode.deid.project import copier
from edgenode.dicom.header import MAX_HEADER_BYTES
from edgenode.insight.dose import from_reports, studies, tables, units
from edgenode.insight.dose.levels import LEVELS_FILE, level_for, read_levels
from edgenode.model.errors import BadCall, BadConfig
from tests.insight import made
from tests.insight.made import CLERK, coded, dose_report, exposure, number, scan, totals
from tests.support import shared
from tests.support.headers import add, digest, header, item

STATED_DLP = [236.09, 415.82, 502.4, 586.34]


def dlps(rows):
    return sorted(row["dlp_mgy_cm"] for row in rows if row["dlp_mgy_cm"])


def test_real_reports_and_headers_give_what_their_devices_state(local, report):
    made.store(local.archive, *shared.files("dose"))
    rows = {row["device"].split()[0]: row for row in report("dose") if not row["dlp_mgy_cm"]}
    assert dlps(report("dose")) == STATED_DLP
    assert {name: row["dap_gy_cm2"] for name, row in rows.items()} == {
        "DRX-REVOLUTION": 0.0633,
        "CXDI": 0.107,
        "AXIOM-Artis": 0.16,
        "Optima": 0.041,
        "Selenia": None,
        "Senograph": None,
    }
    assert (rows["AXIOM-Artis"]["air_kerma_mgy"], rows["AXIOM-Artis"]["fluoro_time_s"]) == (2.52, 28)
    assert (rows["Selenia"]["agd_left_mgy"], rows["Selenia"]["agd_right_mgy"]) == (1.3, 1.28)
    assert rows["Senograph"]["agd_left_mgy"] == 0.547
    columns = "kvp tube_current_ma exposure_time_ms exposure_mas exposure_index"
    assert report("dose-events", "--search", "Manufacturer=KODAK*\\Carestream*", columns=columns) == [
        (100, 250, 4, 1, 256.88)
    ]
    assert report("dose-patients", columns="studies dlp_mgy_cm problems")[0] == (
        2,
        738.49,
        [str(tables.TWO_PEOPLE)],
    )


def test_a_research_node_has_the_same_dose_and_no_identity(local, report, run, tmp_path):
    made.store(local.archive, *(path for path in shared.files("dose") if "SR-" in path.name))
    before = report("dose")
    run(local.folder, "project", "create", "trial", "--profile", "descriptive")
    copier.update(local, "trial")
    copies = local.archive_for("trial")
    with LocalNode.create(tmp_path / "lab", {"node": {"name": "lab", "role": "research"}}) as lab:
        for study in copies.changed_studies(0):
            lab.archive.put(copies.documents(study.key))
            lab.archive.write_receipts(
                [(study.key, one.digest) for one in retrieve.of_study(copies, study.key)], "held"
            )
        text = run(lab.folder, "report", "dose", "--format", "csv")
        # A delay from a shifted date would give the shift away.
        assert run(lab.folder, "report", "turnaround-studies", "--format", "json") == "[]\n"
    rows = list(csv.DictReader(io.StringIO(text)))
    assert sorted(map(float, dlps(rows))) == dlps(before) != []
    assert {row["dap_gy_cm2"] for row in rows} == {"", "0.107", "0.16"}
    assert not any(
        row[name] in text for row in before for name in ("patient_id", "patient_name", "study_uid")
    )


def test_an_event_counts_once_however_often_it_is_told(local, report):
    first = dose_report("1.1.1", scan("9.1", 100), scan("", 7))
    add(
        local.archive,
        first,
        dose_report("1.1.2", scan("9.1", 110), scan("", 7), scan("9.2", 0.2, unit="Gy.cm")),
    )
    add(local.archive, first, site="south")
    add(local.archive, *(header(f"1.2.{n}", CTDIvol=50, StudyDate="20240301") for n in (1, 2)))
    add(local.archive, dose_report("2.1.1", scan("9.2", 200), scan("9.3", 1), PatientID="P1", StudyTime="23"))
    assert report("dose-patients", columns="studies events dlp_mgy_cm") == [(2, 4, 318)]


def test_both_planes_count_when_they_share_a_uid(local, report):
    add(local.archive, dose_report("1.1.1", exposure("9.1", 1e-4), exposure("9.1", 2e-4)))
    assert report("dose", columns="events dap_gy_cm2") == [(2, 3)]


def test_dose_that_is_only_in_the_totals_counts_once_for_each_procedure(local, report):
    def procedure(uid, scope, dap, seconds, *events):
        return dose_report(
            uid, *totals(scope, number("113722", dap, "Gym2"), number("113730", seconds, "s")), *events
        )

    add(
        local.archive,
        procedure("1.1.1", "8.1", 5e-4, 30, exposure("9.1", 1e-4)),
        procedure("1.1.2", "8.1", 7e-4, 40, exposure("9.1", 1e-4), exposure("9.2", 1e-4)),
        procedure("1.1.3", "8.2", 2e-4, 5),
    )
    assert report("dose", columns="events dap_gy_cm2 fluoro_time_s") == [(2, 9, 45)]


def test_images_add_to_a_report_only_what_it_surely_lacks(local, report):
    def image(uid, event_uid, **more):
        return header(
            uid, Modality="DX", IrradiationEventUID=event_uid, ImageAndFluoroscopyAreaDoseProduct=10, **more
        )

    add(local.archive, dose_report("1.1.1", exposure("9.1", 1e-4)), image("1.2.1", "9.1", ExposureIndex=300))
    add(local.archive, image("1.2.2", "9.2"), image("1.2.3", None))
    add(local.archive, dose_report("2.1.1", exposure("9.3", 1e-4)), image("2.2.1", "7.7"))
    assert sorted(report("dose-events", columns="event_uid source dap_gy_cm2 exposure_index")) == [
        ("9.1", "report", 1, 300),
        ("9.2", "images", 1, None),
        ("9.3", "report", 1, None),
    ]


def test_slices_reconstructions_and_twins_are_one_event(local, report):
    def slices(series, start, **more):
        return [
            header(f"1.{series}.{n}", CTDIvol=10 * n, AcquisitionTime=f"{start}0{n}", **more) for n in (1, 3)
        ]

    add(local.archive, *slices(1, "1000"), *slices(2, "1000"), *slices(3, "1005"))
    add(local.archive, *slices(4, "1010", ImageType=["DERIVED", "SECONDARY"]))
    for n, (side, time) in enumerate([("L", "0900"), ("L", "0900"), ("L", "0901"), ("R", "0902")]):
        add(
            local.archive,
            header(f"2.1.{n}", Modality="MG", OrganDose=0.015, ImageLaterality=side, AcquisitionTime=time),
        )
    frames = [item(CTExposureSequence=[item(CTDIvol=value)]) for value in (4, 8)]
    add(local.archive, header("3.1.1", PerFrameFunctionalGroupsSequence=frames))
    assert sorted(report("dose", columns="study_uid events max_ctdivol_mgy agd_left_mgy agd_right_mgy")) == [
        ("1", 2, 20, None, None),
        ("2", 3, None, 3, 1.5),
        ("3", 1, 6, None, None),
    ]


def test_an_unknown_unit_is_left_out_and_said(local, report):
    add(
        local.archive,
        dose_report("1.1.1", scan("9.1", 100), scan("9.2", 5, unit="furlong"), scan("9.3", "2,5")),
    )
    assert report("dose", columns="dlp_mgy_cm problems") == [
        (102.5, ["dlp in the unknown unit 'furlong' is left out"])
    ]


@pytest.mark.parametrize("unit", ["Gy.m2", "Gym2", "dGy.cm2", "cGy cm²", "µGy·m²", "mGy*cm^2", "uGy.m2"])
def test_units_of_dose_area_product(unit):
    one_gy_cm2 = {"G": 1e-4, "d": 10, "c": 100, "µ": 100, "u": 100, "m": 1000}[unit[0]]
    assert units.convert(one_gy_cm2, unit, "dap") == pytest.approx(1)
    assert units.convert(1, unit, "dlp") is None


def test_a_report_too_long_for_the_index_is_read_from_its_bytes(local, report):
    remark = made.content("121106", "TEXT", TextValue="x" * 200_000)
    count = MAX_HEADER_BYTES // 200_000 + 2
    events = [scan(f"9.{n + 1}", 10, remark) for n in range(count)]
    (stored,) = made.store(local.archive, made.as_dataset(dose_report("1.1.1", *events)))
    assert report("dose", columns="dlp_mgy_cm problems") == [(10 * count, [])]
    local.archive.write_receipts([(stored.study, stored.digest)], "evicted")
    assert report("dose", columns="dlp_mgy_cm problems") == [(None, [str(studies.UNREAD)])]


def test_retractions_and_corrections_apply_and_patients_stay_apart(local, report):
    wrong = dose_report("1.1.2", scan("9.2", 1000))
    add(local.archive, dose_report("1.1.1", scan("9.1", 1)), wrong, site="hub")
    add(local.archive, *(dose_report(f"{n}.1.1", scan(f"9.{n}0", n)) for n in (2, 4)), site="hub")
    add(local.archive, dose_report("8.1.1", scan("9.8", 8), PatientID="P1"), site="south")
    add(local.archive, *(dose_report(f"{n}.1.1", scan(f"9.{n}", n), PatientID=None) for n in (16, 32)))
    retractions.retract(local, "hub:1", CLERK, "Wrong patient", [digest(wrong)])
    retractions.retract(local, "hub:4", CLERK, "A test")
    corrections.correct(local, ["hub:2"], {"PatientID": "P1", "PatientBirthDate": "20200302"}, CLERK, "Typo")
    assert report("dose-patients", columns="patient_id issuer dlp_mgy_cm") == [
        ("", "north", 32),
        ("", "north", 16),
        ("P1", "south", 8),
        ("P1", "hub", 3),
    ]
    assert ("2", "child 1-4") in report("dose", columns="study_uid age_group")


def test_medians_are_compared_with_levels_and_children_stay_apart(local, report):
    localizer = scan("", 2, coded("113820", "113805"))
    people = [("040Y", 800), ("050Y", 1100), ("018Y", 900), ("017Y", 950), ("006M", 400), (None, 5000)]
    for n, (age, dlp) in enumerate(people):
        add(local.archive, dose_report(f"{n}.1.1", scan(f"9.{n}", dlp), localizer, PatientAge=age))
    (local.folder / LEVELS_FILE).write_text(
        "quantity,level,unit,protocol,age_group\ndlp,1,Gy.cm,HEAD*,\ndlp,5,,chest,\ndlp,300,,,child 0\n"
    )
    assert report(
        "dose-levels", "--quantity", "dlp", columns="age_group count q1 median level count_above verdict"
    ) == [
        ("adult", 3, 850, 900, 1000, 1, "within"),
        ("child 0", 1, 400, 400, 300, 1, "above"),
        ("child 15-17", 1, 950, 950, None, None, ""),
        ("unknown", 1, 5000, 5000, None, None, ""),
    ]
    assert {row["study_uid"] for row in report("dose") if row["above_level"] == ["dlp"]} == {"1", "4"}
    with pytest.raises(BadCall, match="not one of total_dlp"):
        report("dose-levels", "--quantity", "sievert")


def levels_from(folder, text, encoding="utf-8"):
    (folder / LEVELS_FILE).write_bytes(text.encode(encoding))
    return read_levels(folder)


@given(
    order=st.permutations(
        ["dlp,1,,child", "dlp,2,cr?neo*,child", "dlp,3,cr?neo*,child 1-4", "dlp,4,cr?neo*,"]
    )
)
def test_the_most_specific_level_applies_in_any_order(tmp_path_factory, order):
    levels = levels_from(
        tmp_path_factory.getbasetemp(), "\n".join(["quantity,level,protocol,age_group", *order])
    )
    asked = [
        ("child 0", "Tórax"),
        ("child 0", "CRÁNEO"),
        ("child 1-4", "Cráneo 5"),
        ("adult", "Cráneo"),
        ("adult", ""),
    ]
    assert [level_for(levels, "dlp", age, protocol, "", "") for age, protocol in asked] == [1, 2, 3, 4, None]


def test_levels_read_alike_however_a_spreadsheet_saved_them(tmp_path):
    clean = levels_from(tmp_path, "quantity,level,protocol,age_group\ntotal_dlp,1250.5,Cráneo,child 1-4\n")
    saved = "Levels 2024;;;\r\n\r\nAge group; Quantity ;LEVEL;Protocol;\r\n"
    saved += "Child 1–4;Total DLP;1 250,5;Cráneo;\r\n;;;\r\n"
    for level in ("1,250.5", "1.250,5", "１２５０.５"):
        text = f"quantity;level;protocol;age_group;Remarks\ntotal_dlp;{level};Cráneo;child 1-4;New"
        assert levels_from(tmp_path, text) == clean
    assert levels_from(tmp_path, saved, "utf-16") == clean and clean[0].value == 1250.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dlp,5", "no headings"),
        ("quantity,level,protocl\n", "line 1: 'protocl' is unknown"),
        ("quantity;level\ndlp;1.250", "line 2: the level 1.250 can be read in two ways"),
        ("quantity,level\ndlp,2,5", "line 2: a cell has no heading"),
        ("quantity,level\ndlp,nan", "not a number"),
        ("quantity,level,unit\ndlp,5,mGy", "no unit of dlp"),
        ("quantity,level,age_group\ndlp,5,baby", "'baby' is unknown"),
        ("quantity,level\n" + "dlp,5\n" * 1001, "over 1000"),
    ],
    ids=range(8),
)
def test_a_doubtful_level_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(BadConfig, match=message):
        levels_from(tmp_path, text)


def test_cells_stay_text_and_the_patients_shown_are_audited(local, run):
    add(local.archive, dose_report("1.1.1", scan("9.1", 1), PatientName="=cmd|x"))
    (row,) = csv.DictReader(io.StringIO(run(local.folder, "report", "dose", "--format", "csv")))
    assert row["patient_name"] == "'=cmd|x"
    assert "=cmd|x" in run(local.folder, "report", "dose")
    assert "north:1" in run(local.folder, "audit", "list")


def test_an_image_too_long_for_the_index_is_read_from_its_bytes(local, report):
    frame = item(CTExposureSequence=[item(CTDIvol=12)], ImageComments="x" * 10_000)
    frames = [frame] * (MAX_HEADER_BYTES // 10_000 + 2)
    image = header("1.1.1", PerFrameFunctionalGroupsSequence=frames)
    (stored,) = made.store(local.archive, made.as_dataset(image))
    assert report("dose", columns="max_ctdivol_mgy problems") == [(12, [])]
    local.archive.write_receipts([(stored.study, stored.digest)], "evicted")
    assert report("dose", columns="max_ctdivol_mgy problems") == [(None, [str(studies.UNREAD_IMAGE)])]


def test_exposures_that_images_list_count_once_each(local, report):
    scans = [item(AcquisitionType="CONSTANT_ANGLE"), item(CTDIvol=40), item(CTDIvol=40)]
    pages = [header(f"1.9.{n}", ImageType=["DERIVED"], ExposureDoseSequence=scans) for n in (1, 2)]
    add(local.archive, *pages, header("1.1.1", CTDIvol=39))
    views = [item(ImageAndFluoroscopyAreaDoseProduct=value) for value in (10, 20)]
    add(local.archive, header("2.1.1", Modality="XA", ExposureDoseSequence=views))
    assert sorted(report("dose", columns="study_uid events max_ctdivol_mgy dap_gy_cm2")) == [
        ("1", 3, 40, None),
        ("2", 2, None, 3),
    ]


def test_pulses_add_up_and_a_localizer_with_no_numbers_counts(local, report):
    pulses = [number(*one) for n in (1, 3) for one in (("113736", n * 1000, "uAs"), ("113733", 60 + n, "kV"))]
    add(local.archive, dose_report("1.1.1", made.event("113706", "9.1", "Run", *pulses)))
    assert report("dose-events", columns="exposure_mas kvp") == [(4, 62)]
    localizer = made.event("113819", "9.2", "Scout", coded("113820", "113805"))
    add(local.archive, dose_report("2.1.1", localizer, scan("9.3", 100)))
    assert ("2", 2, 100) in report("dose", columns="study_uid events dlp_mgy_cm")


def test_a_study_whose_dose_cannot_be_read_is_listed_as_such(local, report):
    add(local.archive, dose_report("1.1.1", made.event("113819", "9.1", "Head")))
    add(local.archive, header("2.1.1", Modality="DX", ImageAndFluoroscopyAreaDoseProduct="high"))
    assert sorted(report("dose", columns="study_uid problems")) == [
        ("1", [str(from_reports.NO_NUMBERS)]),
        ("2", [str(studies.UNREAD_IMAGE)]),
    ]
