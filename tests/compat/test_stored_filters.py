"""A filter that release 0.1.0 misread stops leaking, is not widened, and raises an alarm with its remedy."""

import json
import re

from tests.compat.driver import run_all
from tests.support import samples, wait

FILTERS = {"leaky": {"PatientID": {"$nin": [1001]}}, "shut": {"StudyDate": {"$lte": "2024-12-31"}}}


def test_wrong_filters_of_the_first_release(network, tmp_path):
    hub = network.node("hub", "regional", release="0.1.0", start=False)
    images = [samples.instance(PatientID=number) for number in ("1001", "1002")]
    commands = [["import", *samples.write(images, tmp_path / "files")]]
    for name, selector in FILTERS.items():
        (tmp_path / name).write_text(json.dumps(selector))
        commands += [["project", "create", name, "--filter", tmp_path / name], ["project", "update", name]]
    run_all(hub, *commands, ["peer", "credential", "pouch", "--filter", tmp_path / "leaky"])

    def released():
        counts = json.loads(hub.cli("project", "status", "--json").stdout)
        return counts["leaky"]["released"], counts["shut"]["released"]

    def alarms():
        return {one["key"]: one["message"] for one in hub.status()["alarms"] if "filter" in one["key"]}

    assert released() == (2, 0)
    hub.upgrade()
    assert alarms().keys() == {"filter:project leaky", "filter:project shut", "filter:peer pouch"}
    hub.start()
    wait.until(lambda: released() == (1, 0), "the excluded patient is withdrawn")

    for text in alarms().values():
        spelling, command = re.search(r"Save (.*) in a file, and run `edgenode (.*) FILE`", text).groups()
        (tmp_path / "again").write_text(spelling)
        hub.cli(*command.split(), tmp_path / "again")
    wait.until(lambda: not alarms() and released() == (1, 2), "the filters pass what they were meant to")
