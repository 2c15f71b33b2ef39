"""Old studies go only once a person has agreed, a legal hold stops every removal, and a patient can
be erased.
"""

import json
from datetime import date, timedelta

import pytest

from edgenode.archive import legal_holds
from edgenode.clinical import retention, retractions
from edgenode.clinical.common import Actor
from edgenode.clinical.retention import Period
from edgenode.model.errors import Refused
from tests.support import inside, samples, wait
from tests.web.console.harness import serving, words

ADMIN, TODAY = Actor("user:admin", "cli"), date.today()


def after(years):
    return TODAY + timedelta(days=366 * years)


@pytest.fixture
def console(tmp_path):
    with serving(tmp_path / "node") as console:
        yield console


def stored(console, name, **attributes):
    image = samples.instance(
        **{"PatientName": name, "PatientID": name, "StudyDate": f"{TODAY:%Y%m%d}", "Modality": "CR"}
        | attributes
    )
    console.store(image)
    return console.key(image)


def due(console, today):
    studies = console.archive.index.studies.with_keys(list(retention.plan(console.local, today).studies))
    return {study.attributes["PatientName"] for study in studies}


def test_a_study_is_due_only_when_its_longest_period_has_surely_ended(console):
    adult = {"PatientBirthDate": "19700101"}
    stored(console, "adult", **adult)
    stored(console, "child", PatientBirthDate=f"{TODAY.year - 3}0101")
    stored(console, "ageless", PatientBirthDate="")
    stored(console, "dateless", StudyDate="", **adult)
    stored(console, "dead-battery", StudyDate="20000101", **adult)
    stored(console, "mammogram", Modality="MG", **adult)
    mixed = stored(console, "mixed", **adult)
    stored(console, "mixed", Modality="CT", StudyInstanceUID=mixed.partition(":")[2], **adult)
    retractions.place_hold(console.local, stored(console, "disputed", **adult), ADMIN, "A claim")
    for period in (Period("cr", 5, until_age=25), Period("CT", 10)):
        retention.set_period(console.local, period, ADMIN)
    assert due(console, after(4)) == set()
    assert due(console, after(5)) == {"adult", "dead-battery"}
    assert due(console, after(22)) == {"adult", "dead-battery", "mixed", "child"}
    assert due(console, after(25)) == {"adult", "dead-battery", "mixed", "child", "ageless"}


def test_nothing_goes_until_it_is_started_nor_after_a_jump_of_the_clock_nor_twice(console):
    local, key = console.local, stored(console, "old")
    retention.set_period(local, Period("", 1), ADMIN)
    assert retention.apply(local, after(2)) == 0
    retention.start(local, TODAY, ADMIN)
    for _ in range(2):
        assert retention.apply(local, after(2)) == 0 and [one.key for one in local.alarms.all()] == [
            "retention"
        ]
    assert sum(retention.apply(local, TODAY + timedelta(days=days)) for days in range(0, 400, 10)) == 1
    assert not local.alarms.all() and [one.reason for one in retractions.retracted(local)] == [
        retention.REASON
    ]
    retractions.restore(local, key, ADMIN)
    assert retention.apply(local, TODAY + timedelta(days=400)) == 0
    retention.set_period(local, Period("", 2), ADMIN)
    assert not retention.is_started(local)


def test_a_hold_stops_retraction_erasure_and_the_end_of_a_grace(console):
    local, key = console.local, stored(console, "disputed")
    retractions.retract(local, key, ADMIN, "A mistake")
    retractions.place_hold(local, key, ADMIN, "A claim")
    for _ in range(2):
        retractions.pass_time(local, 10**9)
    with pytest.raises(Refused, match="legal hold"):
        retractions.erase(local, key, ADMIN)
    retractions.restore(local, key, ADMIN)
    admin, path = console.client("admin"), f"/studies/{key}"
    assert "legal hold" in words(admin.submit(f"{path}/retract", 403, reason="x"))
    assert "legal hold" in words(admin.get(f"{path}/erase-patient")) and "A claim" in admin.text("/retention")
    admin.submit(f"{path}/hold", release=1)
    stored(console, "disputed")
    assert "have changed" in words(admin.submit(f"{path}/erase-patient", 403, study=key, reason="Asked"))
    assert console.archive.study(key).held == 1


def test_across_nodes_history_ages_out_a_patient_is_erased_and_a_hold_outlasts_an_unknowing_erasure(
    network, tmp_path
):
    hub, clinic = network.node("hub", "regional"), network.node("clinic")
    inside.connect(clinic, hub, via=(link := network.link(hub)))
    old, disputed, namesake = (
        samples.study(1, StudyDate=day, PatientID=day) for day in ("20090101", "20090102", "29990101")
    )
    gone = [samples.study(1, PatientName="Zzyzx^Quentin", PatientID="7") for _ in range(2)]
    samples.write(old + disputed, tmp_path)
    clinic.cli("import", tmp_path)
    clinic.store([*gone[0], *gone[1], *namesake])
    clinic.cli(
        "order",
        "add",
        "--patient-name",
        "Zzyzx^Quentin",
        "--patient-id",
        "7",
        "--modality",
        "CR",
        "--procedure",
        "Chest",
    )
    clinic.cli("study", "retract", gone[1][0].StudyInstanceUID, "--reason", "Blurred")
    inside.wait_for(hub, old + disputed + namesake + gone[0], exactly=True)

    said = hub.cli("study", "erase-patient", gone[0][0].StudyInstanceUID, "--reason", "Asked", "--yes").stderr
    assert "studies and orders: 3." in said
    for node in (hub, clinic):
        wait.until(lambda: not inside.traces(node, "Zzyzx"), interval=0.3)  # noqa: B023

    link.down()
    clinic.cli("study", "hold", disputed[0].StudyInstanceUID, "--reason", "A claim")
    hub.cli("retention", "set", "--years", 10)
    assert "has ended: 2." in hub.cli("retention", "start", "--yes").stderr
    wait.until(lambda: inside.instances(hub) == samples.digests(namesake))
    for study in (old, disputed):
        hub.cli("study", "erase", study[0].StudyInstanceUID, "--yes")
    link.up()
    wait.until(lambda: "legal hold" in str(inside.report(clinic)["alarms"]), interval=0.3)
    wait.until(
        lambda: (
            samples.digests((clinic.folder / legal_holds.KEPT_FOLDER).rglob("*.dcm"))
            == samples.digests(disputed)
        )
    )
    details = [row["detail"] for row in json.loads(hub.cli("audit", "list", "--json").stdout)]
    assert any("retention started" in one for one in details)
