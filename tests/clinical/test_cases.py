"""Cases across real nodes, by the command line: referral, priors, pools, alerts and an upgrade."""

import email
import email.policy
import http.server
import io
import json
import zipfile
from types import SimpleNamespace

import pydicom
import pytest

from edgenode.clinical import cases, inbox
from tests.support import inside, needs, samples, wait
from tests.support.ports import free_port
from tests.web.console.harness import Client, Console

REFERRER = "Okafor^Ben"
PATIENT = {"PatientName": "Secretname^Rosa", "PatientID": "SECRET-7", "ReferringPhysicianName": REFERRER}


def case(node, study):
    shown = node.cli("case", "show", study[0].StudyInstanceUID, "--json", check=False)
    return json.loads(shown.stdout) if shown.returncode == 0 else {}


def wait_for_state(state, study, *nodes):
    for node in nodes:
        wait.until(lambda: case(node, study).get("state") == state, f"{node.name} says {state}", interval=0.2)  # noqa: B023


def sent(node, **attributes):
    node.store(study := samples.study(1, **PATIENT | attributes))
    return study


def sign(node, study, *options):
    uid = study[0].StudyInstanceUID
    node.cli("case", "sign", uid, "--author", "Ana Núñez", "--impression", "Secretfinding", *options)


def shares(node):
    return json.loads(node.cli("audit", "list", "--action", "share", "--json").stdout)


@pytest.fixture
def net(network):
    net = SimpleNamespace(hub=network.node("hub", "regional"), clinic=network.node("clinic"))
    net.link = network.link(net.hub)
    inside.connect(net.clinic, net.hub, via=net.link)
    return net


@pytest.fixture
def mail():
    """A real SMTP server on loopback, which is down until `start` is called."""
    controller = pytest.importorskip("aiosmtpd.controller")
    pytest.importorskip("apprise")
    mail = SimpleNamespace(received=[], port=free_port(), started=[])

    async def handle(server, session, envelope):
        mail.received.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def start():
        handler = SimpleNamespace(handle_DATA=handle)
        mail.started.append(controller.Controller(handler, "127.0.0.1", mail.port, ready_timeout=60))
        mail.started[0].start()

    mail.start = start
    mail.url = f"mailto://127.0.0.1:{mail.port}?from=node@example.org&to=duty@example.org&format=text"
    mail.subjects = lambda: [str(one["Subject"]) for one in mail.received]
    mail.wait_for = lambda words: wait.until(lambda: any(words in one for one in mail.subjects()), words)
    yield mail
    for server in mail.started:
        server.stop()


def test_every_node_gives_the_same_state_in_its_commands_search_and_metrics(net, network):
    study = sent(net.clinic)
    uid = study[0].StudyInstanceUID
    wait_for_state("unassigned", study, net.clinic, net.hub)
    inside.connect(reader := network.node("reader", "reader"), net.hub, physicians=[REFERRER])
    everyone = (reader, net.hub, net.clinic)
    wait_for_state("waiting", study, *everyone)
    reader.cli("case", "ask", uid, "The apex is cut off.", "--retake")
    wait_for_state("question", study, *everyone)
    inside.wait_for(reader, sent(net.clinic, StudyInstanceUID=uid))
    wait_for_state("waiting", study, *everyone)
    sign(reader, study, "--critical")
    wait_for_state("critical", study, *everyone)

    for node in everyone:
        assert uid in node.cli("search", "CaseState=critical", "--format", "json").stdout
        assert uid not in node.cli("search", "CaseState=waiting", "--format", "json").stdout
        assert [one["state"] for one in json.loads(node.cli("case", "list", "--json").stdout)] == ["critical"]
        assert 'edgenode_cases{state="critical"} 1' in metrics(node)
    assert "Telephone" in net.hub.cli("case", "acknowledge", uid, "--author", "Hub", check=False).stderr
    net.clinic.cli("case", "acknowledge", uid, "--author", "Marta Quispe")
    wait_for_state("reported", study, *everyone)
    assert case(reader, study)["acknowledged_by"] == "Marta Quispe"


def metrics(node):
    return Client(node.url).get("/metrics", headers={"Authorization": f"Bearer {node.token('monitor')}"}).text


def test_a_case_stops_counting_on_the_readers_of_a_hub_that_its_clinic_has_left(net, network):
    net.hub.cli("user", "add", "ana", "--role", "radiologist")
    study = sent(net.clinic)
    wait_for_state("waiting", study, net.clinic)
    with inside.opened(net.clinic) as local:
        wait.until(lambda: cases.get(local.archive, inside.key("clinic", study)).case.routings)
    successor = network.node("successor", "regional")
    net.clinic.cli("peer", "move", "hub", successor.invite("clinic"), input="y\n")
    wait_for_state("unassigned", study, net.clinic, successor)


def test_history_and_studies_that_need_no_report_stay_off_the_list(network, tmp_path):
    node = network.node("clinic", start=False)
    old, new = samples.study(1, StudyDate="20090101"), samples.study(1, StudyDate="29990101")
    samples.write(old + new, tmp_path)
    node.cli("import", tmp_path)

    def listed():
        return {one["StudyInstanceUID"] for one in json.loads(node.cli("case", "list", "--json").stdout)}

    assert listed() == {new[0].StudyInstanceUID}
    node.cli("case", "no-report", new[0].StudyInstanceUID)
    assert listed() == set()
    node.cli("study", "urgent", new[0].StudyInstanceUID)
    node.cli("case", "no-report", old[0].StudyInstanceUID, "--off")
    assert len(listed()) == 2


def test_a_referral_shares_a_study_and_its_additions_both_ways_until_it_is_withdrawn(net, network):
    inside.connect(hospital := network.node("hospital"), net.hub)
    study, private = sent(net.clinic), sent(net.clinic)
    uid = study[0].StudyInstanceUID
    inside.wait_for(net.hub, study + private)
    net.clinic.cli("case", "refer", uid, "hospital", "--reason", "For surgery")
    inside.wait_for(hospital, study, exactly=True)
    later, theirs = sent(net.clinic, StudyInstanceUID=uid), sent(hospital, StudyInstanceUID=uid)
    for node in (hospital, net.clinic):
        inside.wait_for(node, later + theirs)
    with inside.opened(hospital) as local:
        assert "referred" in [section.name for section in inbox.sections(local, 10)]
    assert hospital.cli("case", "refer", uid, "elsewhere", "--reason", "x", check=False).returncode

    net.clinic.cli("case", "refer", uid, "hospital", "--withdraw")
    wait.until(lambda: not inside.instances(hospital), interval=0.2)
    assert len(shares(net.clinic)) == 2


def test_a_reader_gets_priors_only_where_the_hub_allows_it_and_only_while_the_case_is_open(net, network):
    inside.connect(other := network.node("other"), net.hub)
    inside.connect(reader := network.node("reader", "reader"), net.hub, physicians=[REFERRER])
    earlier = {"StudyDate": "20200101", "ReferringPhysicianName": "Else^Where"}
    national = {"IssuerOfPatientID": "MOH", "PatientBirthDate": "19700203"}
    by_issuer, namesake = sent(other, **earlier, **national), sent(other, **earlier)
    by_link = sent(other, **earlier, PatientID="LOCAL-9")
    study = sent(net.clinic, StudyDate="20240101", **national)
    inside.wait_for(net.hub, by_issuer + namesake + by_link)
    inside.wait_for(reader, study, exactly=True)

    net.hub.stop()
    net.hub.configure("cases", share_priors=3)
    net.hub.start()
    inside.wait_for(reader, study + by_issuer, exactly=True)

    def worklist():
        return {one["StudyInstanceUID"] for one in json.loads(reader.cli("case", "list", "--json").stdout)}

    wait.until(lambda: worklist() == {study[0].StudyInstanceUID}, "a prior is not the reader's to read")
    wait_for_state("unassigned", by_issuer, reader, net.hub)
    net.hub.cli("case", "refer", by_issuer[0].StudyInstanceUID, "reader", "--reason", "Read this one too")
    wait.until(lambda: by_issuer[0].StudyInstanceUID in worklist(), "now it is")
    net.hub.cli("case", "refer", by_issuer[0].StudyInstanceUID, "reader", "--withdraw")
    pair = (study[0].StudyInstanceUID, by_link[0].StudyInstanceUID)
    net.hub.cli("case", "same-patient", *pair)
    inside.wait_for(reader, study + by_issuer + by_link, exactly=True)
    net.hub.cli("case", "same-patient", *pair, "--withdraw")
    inside.wait_for(reader, study + by_issuer, exactly=True)
    sign(reader, study)
    wait.until(lambda: not inside.instances(reader) & samples.digests(by_issuer), interval=0.2)
    assert len(shares(net.hub)) >= 4


@pytest.mark.parametrize("always", [False, True])
def test_files_from_a_hub_name_an_issuer_on_request_by_every_route(network, tmp_path, always):
    hub = network.node("hub", "regional", settings={"cases": {"add_issuer": always}})
    inside.connect(clinic := network.node("clinic"), hub)
    studies = sent(clinic) + sent(clinic, IssuerOfPatientID="MOH")
    inside.wait_for(hub, studies)
    uids, port = [one.StudyInstanceUID for one in studies], free_port()
    hub.cli("device", "add", "VIEWER", f"127.0.0.1:{port}")

    def issuers(files):
        found = {one.StudyInstanceUID: one.get("IssuerOfPatientID") for one in map(pydicom.dcmread, files)}
        return [found[uid] for uid in uids]

    named, plain = ["clinic", "MOH"], [None, "MOH"]
    for tool, options in (("getscu", ()), ("movescu", ("+P", port))):
        (folder := tmp_path / tool).mkdir()
        needs.run_dcmtk(
            *(tool, "-S", "-aet", "VIEWER", "-aec", hub.aet, "-od", folder, *options),
            *("-k", "QueryRetrieveLevel=STUDY", "-k", "StudyInstanceUID=" + "\\".join(uids)),
            *("127.0.0.1", hub.dicom_port),
        )
        assert issuers(folder.iterdir()) == (named if always else plain)
    hub.cli("export", tmp_path / "export", "--issuer")
    assert issuers((tmp_path / "export").rglob("*.dcm")) == named

    with inside.opened(hub) as local:
        client = Console(local, hub.url).client("radiologist")
    for query, expected in (("", named if always else plain), ("?issuer=true", named)):
        replies = [client.get(f"/dicom-web/studies/{uid}{query}").content for uid in uids]
        parts = [reply.partition(b"\r\n\r\n")[2].rpartition(b"\r\n--")[0] for reply in replies]
        assert issuers(map(io.BytesIO, parts)) == expected
    zips = [
        zipfile.ZipFile(io.BytesIO(client.get(f"/studies/clinic:{uid}/zip?issuer=1").content)) for uid in uids
    ]
    assert (
        issuers(one.open(name) for one in zips for name in one.namelist() if name.endswith(".dcm")) == named
    )


def test_a_webhook_gets_an_alert_again_until_it_takes_it(net):
    pytest.importorskip("apprise")
    bodies = []

    class Hook(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200 if len(bodies) > 1 else 503)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Hook) as server:
        server.timeout = wait.DEFAULT_TIMEOUT
        net.hub.cli(
            "alert", "add", "chat", f"json://127.0.0.1:{server.server_port}/hook", "--event", "urgent"
        )
        with inside.opened(net.hub) as local:
            wait.until(lambda: inbox.started(local))
        net.clinic.cli("study", "urgent", sent(net.clinic)[0].StudyInstanceUID)
        for _ in range(2):
            server.handle_request()
    refused, taken = bodies
    assert refused == taken and taken["title"] == "hub: New urgent case" and "/cases/" in taken["message"]
    assert "secret" not in json.dumps(taken).lower()
    wait.until(lambda: not inside.report(net.hub)["alarms"], interval=0.2)


def test_a_sites_new_alarm_sends_an_alert_from_its_hub(net, mail):
    mail.start()
    net.hub.cli("alert", "add", "duty", mail.url, "--event", "site-alarm")
    net.clinic.configure("cache", min_free_gb=10**6)
    wait.until(lambda: set(net.clinic.store(samples.study(1), check=False)) != {0})
    mail.wait_for("A site needs attention: clinic")
    assert "/fleet/clinic" in mail.received[0].get_body().get_content()


def test_alerts_wait_out_a_dead_server_and_a_restart_and_hold_no_patient_data(net, mail):
    net.hub.cli("user", "add", "ana", "--role", "radiologist")
    net.hub.cli("alert", "add", "duty", mail.url)
    assert "do not reach duty" in net.hub.cli("alert", "test", "duty", check=False).stderr
    study = sent(net.clinic)
    uid = study[0].StudyInstanceUID
    net.clinic.cli("study", "urgent", uid)
    wait.until(lambda: "Alerts do not reach" in str(inside.report(net.hub)["alarms"]), interval=0.2)
    net.hub.kill()
    mail.start()
    net.hub.configure("cases", urgent_minutes=0.02, acknowledge_minutes=0.02)
    net.hub.start()
    mail.wait_for("New urgent case")
    mail.wait_for("Overdue case")
    net.hub.cli("case", "ask", uid, "Secretquestion?")
    mail.wait_for("Question")

    inside.wait_for(net.hub, study)
    net.link.down()
    sign(net.hub, study, "--critical")
    mail.wait_for("Critical result not acknowledged")
    assert "acknowledged in time" in str(inside.report(net.hub)["alarms"])
    net.link.up()
    wait_for_state("critical", study, net.clinic)
    net.clinic.cli("case", "acknowledge", uid, "--author", "Marta Quispe")
    wait.until(lambda: not inside.report(net.hub)["alarms"], interval=0.2)

    once = [subject for subject in mail.subjects() if "not acknowledged" not in subject]
    assert len(once) == len(set(once)) == 4
    for one in mail.received:
        whole = f"{one['Subject']} {one.get_body().get_content()}"
        assert "/cases/" in whole and "secret" not in whole.lower() and uid not in whole
    net.hub.cli("alert", "test", "duty")
    mail.wait_for("Test alert")
    assert "example.org" not in net.hub.log()


def test_released_data_gets_states_and_an_upgrade_sends_no_alert_for_it(network, mail):
    hub, clinic = (network.node(*one, release="0.1.0") for one in (("hub", "regional"), ("clinic", "clinic")))
    clinic.join(hub)
    old = [sent(clinic) for _ in range(3)]
    hub.wait_until_holds(3)
    for study in old:
        hub.cli("study", "urgent", study[0].StudyInstanceUID)

    mail.start()
    hub.upgrade().configure("cases", urgent_minutes=0.01)
    hub.cli("alert", "add", "duty", mail.url)
    hub.start()
    wait_for_state("unassigned", old[2], hub)
    with inside.opened(hub) as local:
        wait.until(lambda: inbox.started(local))
    sign(hub, old[0], "--critical")
    mail.wait_for("Critical result")
    assert len(mail.received) == 1

    clinic.wait_until_holds(4)
    clinic.upgrade().start()
    wait_for_state("critical", old[0], clinic)
    wait_for_state("unassigned", old[1], clinic)
