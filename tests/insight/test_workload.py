from edgenode.clinical import corrections, retractions
from edgenode.index import feeds
from edgenode.model.documents import new_document
from tests.insight.made import CLERK
from tests.support.headers import EXPLICIT, add, digest, header


def test_a_study_counts_once_in_each_group_that_it_belongs_to(local, report):
    def study(uid, date, physician, **more):
        return header(uid, StudyDate=date, ReferringPhysicianName=physician, **{"StationName": "A"} | more)

    add(local.archive, *(study(uid, "20240131", "Núñez^Ana") for uid in ("1.1.1", "1.1.2", "1.2.1")))
    add(
        local.archive,
        study("1.3.1", "20240131", "", Modality="PT"),
        study("1.4.1", "20240131", "", Modality="SR"),
    )
    add(local.archive, study("2.1.1", "20240201", "NUNEZ^ANA^^Dr", PatientID="P1"))
    add(
        local.archive,
        study("3.1.1", "20240229", "Wrong", StationName="B"),
        study("4.1.1", "20240202", "X"),
        site="hub",
    )
    corrections.correct(local, ["hub:3"], {"ReferringPhysicianName": "Okafor^Chi"}, CLERK, "Typo")
    retractions.retract(local, "hub:4", CLERK, "A test")

    def by(names, *more):
        return report("workload", "--by", names, *more, columns=names.replace(",", " ") + " studies")

    assert report("workload", columns="month studies series instances") == [
        ("2024-01", 1, 3, 4),
        ("2024-02", 2, 2, 2),
    ]
    assert by("modality") == [("CT", 3), ("PT", 1)]
    assert by("device") == [("A", 2), ("B", 1)]
    assert report("workload", "--by", "site", columns="site studies patients") == [
        ("north", 2, 1),
        ("hub", 1, 1),
    ]
    assert [count for _, count in by("physician")] == [2, 1] and by("physician")[1][0] == "Okafor^Chi"
    assert by("day,site", "--from", "2024-02-01", "--to", "2024-02-28") == [("2024-02-01", "north", 1)]
    assert by("modality", "--search", "Modality=PT") == [("CT", 1), ("PT", 1)]


def test_a_plate_is_used_once_for_an_image_that_was_processed_twice(local, report):
    def image(uid, plate, time, **more):
        return header(
            uid, Modality="CR", PlateID=plate, AcquisitionTime=time, StudyDate=f"2024010{uid[0]}", **more
        )

    add(local.archive, image("1.1.1", "A", "1000"), image("1.1.2", "A", "1000"), image("1.1.3", "A", "1005"))
    add(
        local.archive,
        image("2.1.1", "A", None, ExposuresOnPlate=812),
        image("2.1.2", None, None, CassetteID="C"),
    )
    assert report("plates", columns="plate exposures counter first last") == [
        ("A", 3, 812, "2024-01-01", "2024-01-02"),
        ("C", 1, None, "2024-01-02", "2024-01-02"),
    ]


def put(local, kind, origin, study, **fields):
    local.archive.put([new_document(kind, origin, b"", study, fields)])


def test_procedures_take_their_durations_from_the_last_message(local, report):
    def step(study, uid, number, status, ended=""):
        fields = {"uid": uid, "number": number, "status": status, "modality": "CT", "station": "CT1"}
        put(local, "mpps", "hub", f"hub:{study}", started="20240301235000", ended=ended, **fields)

    add(local.archive, *(header(f"{n}.1.1", StudyDate="20240301") for n in (1, 2, 5)), site="hub")
    step(1, "7.1", 1, "IN PROGRESS")
    for study in (1, 2):
        step(study, "7.1", 2, "COMPLETED", "20240302001000")
    step(3, "7.3", 2, "COMPLETED", "202403020000")
    step(4, "7.4", 2, "DISCONTINUED", "20240301235100")
    step(5, "7.5", 2, "COMPLETED", "20240303000000")
    retractions.retract(local, "hub:5", CLERK, "A test")
    columns = "station completed discontinued in_progress median_minutes max_minutes"
    assert report("procedures", columns=columns) == [("CT1", 2, 1, 0, 15, 20)]
    assert report("procedures", "--from", "2024-03-02") == []


def acquire(local, uid, at, origin="north", study_site="north", **keywords):
    usual = {"StudyDate": "20240301", "StudyTime": "050000", "TimezoneOffsetFromUTC": "-0500"}
    made = header(uid, **usual | keywords)
    objects = [{"digest": digest(made), "size": 1}]
    key = f"{study_site}:{uid[0]}"
    put(
        local,
        "instance",
        origin,
        key,
        syntax=EXPLICIT,
        header=made,
        objects=objects,
        at=f"2024-03-01T{at}:00Z",
    )
    return digest(made)


def confirm(local, node, key, at, *digests):
    put(
        local,
        "receipt",
        node,
        key,
        held=list(digests),
        at=f"2024-03-01T{at}:00Z",
        clock=int(at.replace(":", "")),
    )


def test_a_study_is_at_the_hub_with_its_last_image_and_reported_when_first_signed(local, report):
    first, second = acquire(local, "1.1.1", "10:02"), acquire(local, "1.1.2", "10:03")
    confirm(local, "hub", "north:1", "10:20", first)
    confirm(local, "hub", "north:1", "10:45", second)
    confirm(local, "hub", "north:1", "20:00", first, second)
    signed = {
        "SOPClassUID": "1.2.840.10008.5.1.4.1.1.88.11",
        "VerificationFlag": "VERIFIED",
        "Modality": "SR",
    }
    withdrawn, _, _ = (
        acquire(local, f"1.9.{hour}", f"{hour}:00", "reader", **signed) for hour in (11, 12, 13)
    )
    put(local, "retraction", "north", "north:1", action="retract", digests=[withdrawn], clock=9000)
    confirm(local, "hub", "north:2", "10:30", acquire(local, "2.1.1", "10:04"))
    acquire(local, "2.1.2", "10:05")
    acquire(local, "3.1.1", "03:00")
    assert sorted(
        report("turnaround-studies", columns="study_uid minutes_to_node minutes_to_hub minutes_to_report")
    ) == [
        ("1", 2, 45, 120),
        ("2", 4, None, None),
        ("3", -420, None, None),
    ]
    assert report("turnaround", columns="stage count waiting untimed median_minutes") == [
        ("node", 2, 0, 1, 3),
        ("hub", 1, 2, 0, 45),
        ("report", 1, 2, 0, 120),
    ]


def test_for_a_nodes_own_study_only_a_node_above_is_a_hub(local, report):
    image = acquire(local, "1.1.1", "10:01", "hub", "hub")
    confirm(local, "reader", "hub:1", "10:10", image)
    confirm(local, "national", "hub:1", "10:30", image)
    assert report("turnaround", columns="stage") == [("node",), ("report",)]
    with local.archive.index._db.write() as db:
        feeds.set_rules(db, {"national": feeds.Rule("national", upstream=["national"])})
    assert report("turnaround-studies", columns="minutes_to_hub") == [(30,)]
