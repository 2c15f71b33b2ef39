"""What each message does to the orders and studies."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.clinical import cases, corrections, order_matching, orders
from edgenode.clinical.common import Actor
from edgenode.model.errors import BadConfig
from edgenode.records import inbox, messages, procedures
from tests.records.peers import PATIENT, bahmni, fields, message, pih
from tests.support import samples

UUID = "7f3c2a10-5b1e-4c57-9d0a-3e8f6b2c1d44"
HERS = {"PatientID": "GAN7", "PatientName": "Peña^Inés"}


def listed(console):
    return [one.as_json() for one in orders.listing(console.archive, open_only=False)]


def facts(console, image):
    return console.archive.study(console.key(image)).attributes


def test_an_order_from_bahmni_keeps_its_numbers_priority_and_history(console, take):
    notes = ("NTE|1||Cough \\T\\ fever\\.br\\3 weeks & thin", "DG1|1||A15^Tuberculosis?", "ZDS|1.2.3.4")
    take(bahmni("ORD-1", *notes, priority="S", f13="HIV positive"))
    (order,) = listed(console)
    assert order.items() >= HERS.items() | {
        ("StudyInstanceUID", "1.2.3.4"),
        ("AccessionNumber", "ORD-1"),
        ("PatientBirthDate", "19700203"),
        ("ReferringPhysicianName", "Nunez^Ana"),
        ("RequestedProcedureDescription", "Chest X-ray"),
        ("RequestedProcedurePriority", "STAT"),
        ("ReasonForTheRequestedProcedure", "HIV positive\nTuberculosis?\nCough & fever\n3 weeks & thin"),
    }
    page = console.client("radiologist").text(
        console.store(samples.instance(StudyInstanceUID="1.2.3.4", **HERS))
    )
    assert "Urgent" in page and "Cough & fever" in page


def test_an_order_from_pih_has_a_long_number_and_no_control_id(console, take):
    for _ in range(2):
        take(pih(UUID))
    (order,) = listed(console)
    assert len(order["AccessionNumber"]) <= 16
    assert [order[key] for key in ("Modality", "ReferringPhysicianName", orders.REASON, orders.TIME)] == [
        "CT",
        "Okafor^Chi",
        "Fell\nCannot walk",
        "143000",
    ]
    take(pih(UUID, "CA"))
    assert listed(console)[0]["state"] == "cancelled"


def test_a_repeat_undoes_neither_a_change_nor_a_cancellation(console, take):
    take(bahmni())
    take(bahmni(control="XO", priority="S", code="24627-2", f16="u-2^Okafor^Chi"))
    take(bahmni())
    (order,) = listed(console)
    assert (order["RequestedProcedurePriority"], order["ReferringPhysicianName"]) == ("STAT", "Okafor^Chi")
    assert console.archive.studies_with_uid(order["StudyInstanceUID"])[0].urgent
    for text in (bahmni(control="CA", f18="ORD-2"), bahmni(control="CA", f18="ORD-2"), bahmni()):
        take(text)
    assert [one["state"] for one in listed(console)] == ["cancelled"]


def test_the_last_of_many_changes_counts_and_reaches_images_under_their_own_uid(console, take):
    take(bahmni())
    console.store(image := samples.instance(**HERS, AccessionNumber="ORD-1"))
    order = orders.get(console.archive, "ORD-1")
    order_matching.link(console.local, console.key(image), order.study, Actor("test", "cli"))
    for number in range(8):
        take(bahmni(control="XO", f13=f"Day {number}"))
        assert listed(console)[0][orders.REASON] == f"Day {number}"
    take(bahmni(control="XO", priority="S", f13="Worse", f16="u-2^Okafor^Chi"))
    study, case = cases.get(console.archive, console.key(image))
    assert study.urgent and case.order.reason == "Worse"
    assert study.attributes["ReferringPhysicianName"] == "Okafor^Chi"


def test_a_number_that_is_used_again_loses_no_order_and_touches_no_other_patient(console, take):
    other = "PID|||GAN8||Diallo^Awa"
    take(bahmni())
    for control in ("CA", "XO"):
        assert take(bahmni(control=control, patient=other), "AE").get("ERR-2.3") == "3"
    take(bahmni(patient=other))
    take(bahmni("ORD-1", fields("OBR", f4="24627-2^Chest CT")))
    take(bahmni(control="CA", patient=other))
    assert sorted((one["PatientID"], one["state"]) for one in listed(console)) == [
        ("GAN7", "scheduled"),
        ("GAN7", "scheduled"),
        ("GAN8", "cancelled"),
    ]


def test_omg_makes_every_order_of_a_message_or_none(console, take):
    def two(time):
        groups = [
            (f"ORC|NW|P{n}", fields("TQ1", f7=at, f9="A"), "OBR|1|||X^Hand")
            for n, at in enumerate(("20250131", time))
        ]
        return message("OMG^O19^OMG_O19", PATIENT, *groups[0], *groups[1], version="2.5.1")

    assert take(two("tomorrow"), "AE").repeats("ERR-2") == [["TQ1", "1", "7"]]
    assert not listed(console)
    take(two("202502011430"))
    assert [
        (one[orders.DATE], one[orders.TIME], one["RequestedProcedurePriority"]) for one in listed(console)
    ] == [("20250131", "000000", "HIGH"), ("20250201", "143000", "HIGH")]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("latin-1"),
        lambda text: text.replace("EMR|Clinic", "|").encode(),
        lambda text: text.replace("|2.5\r", "|2.5||||||8859/1\r").encode(),
        lambda text: text.replace("\r", "\n").encode("utf-8-sig"),
        lambda text: ("\r\n" + text.replace("\r", "\r\n\r\n")).encode(),
        lambda text: text.replace("ñ", "\\XC3B1\\").replace("é", "\\XE9\\").encode("ascii"),
        lambda text: text.translate(str.maketrans("|^~", "#$!")).encode(),
    ],
)
def test_however_a_message_is_encoded_it_gives_the_same_order(console, take, saved):
    take(saved(bahmni("ORD-1", "NTE|||Tos\ny fiebre")))
    (order,) = listed(console)
    assert (order["PatientName"], order[orders.REASON]) == ("Peña^Inés", "Tos\ny fiebre")


@given(
    st.text(st.characters(exclude_categories=["Cc", "Cs", "Zl", "Zp"], include_characters="\n"), max_size=30)
    | st.text('|^~\\&"X0.brE\n')
)
def test_any_text_comes_back_from_its_own_field(text):
    data = messages.compose({9: "ORU"}, [messages.segment("OBX", {5: text, 6: "after"})])
    parsed = messages.parse(data)
    assert [one.name for one in parsed.segments] == ["MSH", "OBX"]
    assert (parsed.named("OBX")[0].prose(5), parsed.get("OBX-6")) == (text.strip(), "after")


@pytest.mark.parametrize(
    ("text", "code", "field"),
    [
        (bahmni(patient="PID|||||Peña^Inés"), "AE", "PID-3"),
        (bahmni(patient="PID|||GAN7"), "AE", "PID-5"),
        (bahmni(patient="PID|||GAN7||Peña^Inés||19701345"), "AE", "PID-7"),
        (bahmni(f4=""), "AE", "OBR-4"),
        (bahmni("", f18=""), "AE", "ORC-2"),
        (bahmni(control="HD"), "AE", "ORC-1"),
        (bahmni(control="CA"), "AE", "ORC-2"),
        (bahmni("ORD-1", "ZDS|../x"), "AE", "ZDS-1"),
        (message("ADT^A40", PATIENT), "AE", "MRG-1"),
        (message("SIU^S12", PATIENT), "AR", "MSH-9"),
        (message("ORM^O01", PATIENT, charset="BIG-5"), "AR", "MSH-18"),
        (bahmni("ORD-1", "OBX|1|ED|||" + "A" * (1 << 20)), "AR", "OBX-5"),
        ("Peña", "AR", "MSH-2"),
    ],
    ids=lambda value: value[:6],
)
def test_a_bad_message_is_answered_by_field_and_kept_for_a_person(console, take, caplog, text, code, field):
    assert take(text, code).get("MSA-3").startswith(field)
    assert not listed(console)
    admin = console.client("admin")
    assert "record system" in admin.text("/status")
    assert field in (page := admin.text("/records")) and ("Peña" in page or field == "PID-5")
    assert "Peña" not in caplog.text
    admin.submit("/records/dismiss", refused=inbox.refused(console.local)[0].id)
    assert not console.local.alarms.all()


def test_retries_are_kept_once_and_go_when_one_is_taken(console, take):
    for _ in range(3):
        take(bahmni(control="CA"), "AE")
    assert inbox.count(console.local) == 1
    take(bahmni())
    take(bahmni(control="CA"))
    assert not inbox.count(console.local) and not console.local.alarms.all()


def test_a08_corrects_this_patients_studies_and_orders_and_no_others(console, take):
    own, foreign = (samples.instance(**HERS, IssuerOfPatientID=issuer) for issuer in ("", "ELSEWHERE"))
    console.store(own, foreign)
    take(bahmni())
    update = message("ADT^A08", 'PID|||GAN7^^^EMR||Peña Ruiz^Inés||""|F')
    take(update)
    assert (facts(console, own)["PatientName"], facts(console, own)["PatientBirthDate"]) == (
        "Peña Ruiz^Inés",
        "",
    )
    assert listed(console)[0]["PatientName"] == "Peña Ruiz^Inés"
    assert facts(console, foreign)["PatientName"] == "Peña^Inés"
    corrections.undo(console.local, corrections.history(console.archive)[0].id, Actor("ana", "cli"))
    take(update)
    assert facts(console, own)["PatientName"] == "Peña^Inés"


def test_a08_that_only_respells_a_patient_reopens_no_report(console, take):
    image = samples.instance(PatientID="GAN7", PatientName="PENA^INES", PatientSex="")
    console.client("radiologist").submit(console.store(image) + "/report", impression="Normal.")
    take(message("ADT^A08", PATIENT))
    take(message("ADT^A01", "PID|||GAN7||Other^Name"))
    assert cases.get(console.archive, console.key(image)).case.state == "reported"
    assert not corrections.history(console.archive)


def test_a40_merges_and_a_late_retry_under_the_old_number_makes_no_second_order(console, take):
    console.store(image := samples.instance(**HERS))
    take(bahmni())
    for _ in range(2):
        take(message("ADT^A40", "PID|||GAN9||Peña^Inés María", "MRG|GAN7"))
    take(bahmni())
    assert [one["PatientID"] for one in (facts(console, image), *listed(console))] == ["GAN9", "GAN9"]


def test_a_study_with_two_patients_is_left_to_a_person(console, take):
    first = samples.instance(**HERS)
    console.store(first, samples.instance(StudyInstanceUID=first.StudyInstanceUID, PatientID="X"))
    take(message("ADT^A08", "PID|||GAN7||Ruiz^Inés"), "AE")
    assert not corrections.history(console.archive)


@pytest.mark.parametrize(
    "data",
    [
        b"0036643,DX\n",
        b"Our procedures\n\n,Modality,Name,Procedure code\n,DX,Chest,0036643\n",
        "sep=;\r\nCódigo;Modalidad;Nota\r\n36643; dx ;Tórax\r\n;;\r\n".encode("cp1252"),
        'code\tmodality\n="0036643"\tDX'.encode("utf-16"),
    ],
)
def test_the_table_of_codes_gives_the_modality(console, take, data):
    (console.local.folder / procedures.FILE).write_bytes(data)
    take(bahmni(code="0036643"))
    assert listed(console)[0]["Modality"] == "DX"
    procedures.save(console.local.folder, "X", "US")
    assert list(procedures.read(console.local.folder).values()) == ["DX", "US"]


def test_an_unknown_code_makes_an_order_and_is_offered_for_the_table(console, take):
    take(bahmni(code="=X1"))
    admin = console.client("admin")
    assert "Chest X-ray (=X1)" in admin.text("/records")
    admin.submit("/records/codes", code="=X1", modality="US")
    take(bahmni("ORD-2", code="=X1"))
    assert sorted(one["Modality"] for one in listed(console)) == ["", "US"]
    assert "=X1" not in admin.text("/records")


def test_a_mistake_in_the_table_is_shown_and_holds_up_no_order(console, take):
    (console.local.folder / procedures.FILE).write_text("1,DX\n1,US\n")
    with pytest.raises(BadConfig, match="line 2"):
        procedures.read(console.local.folder)
    take(bahmni())
    assert listed(console) and "line 2" in console.client("admin").text("/records")
