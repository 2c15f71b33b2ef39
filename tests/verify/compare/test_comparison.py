"""Choosing, sampling and fetching again, against a DICOMweb server that misbehaves on request."""

import json
import threading
from collections import Counter
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall, BadConfig
from edgenode.runtime import devices
from edgenode.settings.verify import VerifySettings
from edgenode.verify.compare import job, remote_web, report, runs, schedule
from edgenode.verify.compare.comparison import is_sampled
from edgenode.verify.compare.findings import FAILING
from edgenode.verify.compare.runs import Plan
from edgenode.verify.compare.study_lists import read_study_list
from tests.support import samples

STUDIES = [samples.study(4) for _ in range(6)]
INSTANCES = {dataset.SOPInstanceUID: dataset for study in STUDIES for dataset in study}
FIRST = STUDIES[0][0]
LISTED = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")
PAGE_CAP = 3
LARGEST_LIMIT = 200  # as in Azure's DICOM service


class Handler(BaseHTTPRequestHandler):
    """Serves /good and /bad alike, except that `server.spoil` gets the last word on each body of /bad."""

    def do_GET(self):
        url = urlsplit(self.path)
        root, *steps = url.path.split("/")[1:]
        if int(dict(parse_qsl(url.query)).get("limit", 0)) > LARGEST_LIMIT:
            self.send_error(400)
            return
        if len(steps) == 6:
            self.server.fetches[root, steps[5]] += 1
            kind, body = "multipart/related; boundary=B", samples.part10(INSTANCES[steps[5]])
            body = b"--B\r\nContent-Type: application/dicom\r\n\r\n" + body + b"\r\n--B--\r\n"
        else:
            kind, body = "application/dicom+json", self.search(steps, dict(parse_qsl(url.query)))
        if root == "bad":
            body = self.server.spoil(steps, body)
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def search(self, steps, query):
        study = steps[1] if len(steps) > 1 else query.get("StudyInstanceUID")
        found = [one for s in STUDIES for one in s[: None if len(steps) > 1 else 1]]
        found = [one for one in found if study in (None, one.StudyInstanceUID)][int(query["offset"]) :]
        matches = [{f"{one[key].tag:08X}": {"Value": [one[key].value]} for key in LISTED} for one in found]
        return json.dumps(matches[:PAGE_CAP]).encode()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def local(server, tmp_path_factory):
    with LocalNode.create(
        tmp_path_factory.mktemp("node"), {"node": {"name": "here", "role": "clinic"}}
    ) as local:
        for name in ("good", "bad"):
            url = f"http://127.0.0.1:{server.server_port}/{name}"
            devices.add(local.private, devices.Device(name, "127.0.0.1", server.server_port, dicomweb=url))
        yield local


@pytest.fixture
def compare(local, server):
    def compare(spoil=lambda steps, body: body, **plan):
        server.spoil, server.fetches = spoil, Counter()
        created = runs.create(local, Plan(archives=["good", "bad"], **plan), "test", "running")
        run = job.execute_run(local, created, None, iter)
        return run, list(runs.findings(local, run.id, [*FAILING, "transfer"]))

    return compare


def flipping(bits):
    """Spoils the last pixel of the first instance with each of these masks in turn."""
    masks = iter(bits)

    def spoil(steps, body):
        if steps[-1] != FIRST.SOPInstanceUID:
            return body
        return body[:-10] + bytes([body[-10] ^ next(masks)]) + body[-9:]

    return spoil


def test_pages_that_a_server_caps_silently_are_all_read(compare):
    run, findings = compare()
    assert (run.equal, findings, run.counts.compared) == (True, [], len(INSTANCES))


@pytest.mark.parametrize(
    ("masks", "kinds", "equal"),
    [
        ([1, 0], ["transfer"], True),
        ([1, 1], ["pixels"], False),
        ([1, 2, 2], ["pixels", "transfer"], False),
        ([1, 2, 3, 4], ["unchecked"], False),
    ],
)
def test_a_mismatch_is_fetched_again_to_tell_a_transfer_fault_from_a_stored_one(compare, masks, kinds, equal):
    run, findings = compare(flipping(masks), studies=[str(FIRST.StudyInstanceUID)])
    assert ([finding.kind for finding in findings], run.equal) == (kinds, equal)
    assert {finding.instance for finding in findings} == {FIRST.SOPInstanceUID}
    assert all(finding.archive == "bad" for finding in findings if finding.kind != "pixels")


def test_a_seed_gives_one_sample_and_only_that_is_fetched(compare, server):
    def fetched(seed):
        run, _ = compare(study_percent=70, image_percent=50, seed=seed)
        assert run.counts.instances == 4 * run.counts.studies
        return set(server.fetches)

    assert fetched(1) == fetched(1) != fetched(2)
    assert 1800 < sum(is_sampled(f"1.2.{number}", 20, 7) for number in range(10_000)) < 2200


def test_a_listed_study_that_neither_archive_has_is_not_passed_over(compare):
    run, (finding,) = compare(studies=["1.2.3"])
    assert (run.equal, finding.kind, finding.study) == (False, "unchecked", "1.2.3")


def test_a_run_stops_when_its_time_is_up(compare):
    run, _ = compare(minutes=1e-9)
    assert (run.state, run.equal, run.counts.compared) == ("stopped", False, 0)


@pytest.mark.parametrize("reply", [b"<html>Sign in</html>", b"[" * 100_000, b"{}", b"[" + b" " * 5000 + b"]"])
def test_a_search_reply_that_is_no_list_or_too_large_fails_the_run(compare, monkeypatch, reply):
    monkeypatch.setattr(remote_web, "MAX_REPLY_BYTES", 4096 if b" ]" in reply else 1 << 20)
    run, _ = compare(lambda steps, body: reply)
    assert (run.state, run.equal) == ("failed", False)


@settings(max_examples=max(25, settings().max_examples // 3))
@given(st.integers(0, 2000), st.integers(0, 40), st.binary(max_size=12))
def test_no_damage_to_a_retrieved_instance_ends_the_run(compare, local, start, length, patch):
    def spoil(steps, body):
        at = start % len(body)
        return body[:at] + patch + body[at + length :] if steps[-1] == FIRST.SOPInstanceUID else body

    run, findings = compare(spoil, studies=[str(FIRST.StudyInstanceUID)])
    assert run.state == "done"
    assert {finding.instance for finding in findings} <= {FIRST.SOPInstanceUID}
    assert all(report.printable(line).isprintable() for line in report.as_lines(local, run))


@pytest.mark.parametrize("plan", [{"query": {"Nonsense": "1"}}, {"study_percent": float("nan")}])
def test_a_plan_that_cannot_be_meant_is_refused(local, plan):
    with pytest.raises(BadCall):
        runs.request(local, Plan(archives=["good"], **plan), "test")


def test_a_run_whose_process_died_shows_as_stopped(local):
    assert runs.get(local, runs.create(local, Plan(archives=["good"]), "test", "running")).state == "stopped"


@pytest.mark.parametrize(
    ("now", "start"),
    [("06 22:29", None), ("06 22:30", 6), ("07 04:59", 6), ("07 05:00", None), ("07 23:00", None)],
)
def test_quiet_hours_may_span_midnight_and_belong_to_the_day_they_start(now, start):
    settings = VerifySettings(quiet_hours="22:30-05:00", weekdays=["sat"])
    window = schedule.open_window(settings, datetime.fromisoformat(f"2024-01-{now}"))
    assert (window and window[0].day) == start


def test_a_line_without_a_uid_in_a_study_list_is_named(tmp_path):
    (tmp_path / "list").write_text("Study\n1.2.3  # first\n\n1.2E+45\n")
    with pytest.raises(BadConfig, match="line 4"):
        read_study_list(tmp_path / "list")
