"""Who is let in, for how long, and over what."""

import datetime
import random
import re
import socket
import ssl
from contextlib import ExitStack, suppress

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from pydicom.uid import CTImageStorage
from pynetdicom import evt
from pynetdicom import sop_class as classes

from edgenode.dimse.server import MAX_NEGOTIATING
from tests.dimse import peers
from tests.support import needs, samples, wait
from tests.support.ports import free_port

ECHO, FIND = classes.Verification, classes.StudyRootQueryRetrieveInformationModelFind


def make_identity(folder, name):
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    start, end = datetime.datetime(2020, 1, 1), datetime.datetime(2120, 1, 1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, start, end)
    pem = serialization.Encoding.PEM
    paths = folder / f"{name}.key", folder / f"{name}.crt"
    paths[0].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    paths[1].write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return paths


@pytest.fixture
def node(network):
    node = network.node("clinic", start=False)
    node.identities = {name: make_identity(node.folder, name) for name in ("node", "device", "stranger")}
    node.tls_port = free_port()
    files = {"tls_certificate": "node.crt", "tls_key": "node.key", "tls_trusted": "device.crt"}
    node.configure("dicom", tls_port=node.tls_port, **files)
    peers.register(node, "VIEWER")
    return node.start()


@pytest.fixture
def configure(node):
    return lambda **values: node.configure("dicom", **values)


def answers(node, aet="VIEWER", held=0):
    """Whether it answers an echo while `held` other associations are open."""
    with ExitStack() as stack:
        *_, last = [stack.enter_context(peers.calling(node, ECHO, aet=aet)) for _ in range(held + 1)]
        return last.is_established and last.send_c_echo().Status == 0


def query_status(node, aet, **options):
    with peers.calling(node, FIND, aet=aet, **options) as association:
        query = peers.data_set(QueryRetrieveLevel="STUDY", PatientName="")
        return [status for status, _ in association.send_c_find(query, FIND)][-1]


def test_dcmtk_gets_an_echo_whatever_title_it_calls(node):
    assert "Echo Response (Success)" in needs.run_dcmtk("echoscu", "-v", "127.0.0.1", node.dicom_port).stdout


def test_a_class_that_is_not_provided_is_refused_alone(node):
    with peers.calling(node, classes.BasicFilmSession, ECHO) as association:
        assert [context.abstract_syntax for context in association.accepted_contexts] == [ECHO]


def test_only_a_registered_device_at_its_own_address_may_query(node):
    assert "not registered" in query_status(node, "NOBODY").ErrorComment
    peers.register(node, "ROAMER", host="192.0.2.1")
    status = query_status(node, "ROAMER")
    assert (status.Status, "another address" in status.ErrorComment) == (0x0124, True)
    node.cli("device", "add", "ROAMER", "192.0.2.1:104", "--any-address")
    assert query_status(node, "ROAMER").Status == 0
    node.cli("device", "remove", "ROAMER")
    assert query_status(node, "ROAMER").Status == 0x0124


def test_storing_can_be_kept_to_registered_devices_without_a_restart(node, configure):
    assert answers(node, "NOBODY")
    configure(registered_only=True)
    wait.until(lambda: not answers(node, "NOBODY"))
    assert answers(node, "VIEWER")


def test_a_caller_past_the_limit_is_told_to_try_later(node, configure):
    configure(max_associations=2)

    def third_caller():
        with peers.calling(node, ECHO), peers.calling(node, ECHO):
            return needs.run_dcmtk("echoscu", "127.0.0.1", node.dicom_port, check=False).stdout

    wait.until(lambda: "Rejected Transient" in third_caller())
    wait.until(lambda: answers(node, held=1))


def test_an_instance_past_the_limit_is_refused_and_the_next_is_stored(node, configure):
    configure(max_instance_gb=0.0001)
    wait.until(
        lambda: node.store([samples.instance(rows=300), samples.instance()], check=False) == [0xA700, 0]
    )


def test_a_silent_association_is_aborted(node, configure):
    configure(idle_seconds=1, registered_only=True)
    wait.until(lambda: not answers(node, "NOBODY"))
    with peers.calling(node, ECHO) as association:
        wait.until(lambda: association.is_aborted)


def test_silent_connections_lock_nobody_out(node):
    with ExitStack() as stack:
        address = ("127.0.0.1", node.dicom_port)
        first, *_ = [
            stack.enter_context(socket.create_connection(address, 20)) for _ in range(MAX_NEGOTIATING + 5)
        ]
        assert answers(node)
        assert first.recv(1) == b""


def test_damaged_conversations_harm_neither_the_node_nor_the_next_caller(node):
    sent = []
    with peers.calling(
        node, FIND, CTImageStorage, handlers=[(evt.EVT_DATA_SENT, lambda e: sent.append(e.data))]
    ) as a:
        a.send_c_store(samples.instance(rows=2))
        list(a.send_c_find(peers.data_set(QueryRetrieveLevel="STUDY", StudyDate="20240101-"), FIND))
    chance = random.Random(5)
    for _ in range(300):
        stream = bytearray(b"".join(sent))
        for _ in range(chance.randint(1, 4)):
            stream[chance.randrange(len(stream))] = chance.choice([0, 1, 255, chance.randrange(256)])
        with socket.create_connection(("127.0.0.1", node.dicom_port), 60) as peer, suppress(ConnectionError):
            peer.sendall(stream)
            with suppress(OSError):
                peer.shutdown(socket.SHUT_WR)
            while peer.recv(65536):
                pass
    assert answers(node)
    assert "Traceback" not in node.log()


def test_tls_lets_in_trusted_certificates_only(node, tmp_path):
    (path,) = samples.write([samples.instance(rows=600)], tmp_path)

    def send(*security):
        trust = ("+cf", node.identities["node"][1])
        return needs.run_dcmtk("storescu", *security, *trust, "127.0.0.1", node.tls_port, path, check=False)

    assert send("+tls", *node.identities["stranger"]).returncode != 0
    assert send("+tla").returncode != 0
    assert samples.digest(path) not in node.digests()
    assert send("+tls", *node.identities["device"]).returncode == 0
    assert samples.digest(path) in node.digests()


def test_a_tls_device_is_called_over_tls_and_may_not_query_without(node):
    dataset, inbox = samples.instance(), peers.Inbox()
    node.store(dataset)
    port = peers.register(node, "SECURE", tls=True)
    assert "TLS" in query_status(node, "SECURE").ErrorComment
    for name, arrived in (("stranger", []), ("device", [samples.dataset_bytes(dataset)])):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*reversed(node.identities[name]))
        context.load_verify_locations(node.identities["node"][1])
        context.verify_mode = ssl.CERT_REQUIRED
        with peers.listening(port, {CTImageStorage: peers.PLAIN}, inbox.handlers, context):
            result = node.cli("send", "SECURE", "--study", dataset.StudyInstanceUID, check=False)
        # The first send stays queued, so its retry may deliver the image as well.
        assert (result.returncode, set(inbox.data)) == (0 if arrived else 1, set(arrived))


def test_the_node_stops_cleanly_with_an_association_open(node):
    with peers.calling(node, ECHO) as association:
        assert association.is_established
        assert node.stop() == 0
    node.start()


def test_the_debug_log_follows_an_association_by_its_id_and_holds_no_name(network):
    node = network.node("verbose", settings={"log": {"level": "debug"}})
    peers.register(node, "VIEWER")
    node.store(image := samples.instance(PatientName="Unloggable^Name"))
    with peers.calling(node, FIND) as association:
        list(association.send_c_find(peers.data_set(QueryRetrieveLevel="STUDY", PatientName="Unlog*"), FIND))
    wait.until(lambda: node.log().count("released by the peer") == 2)
    (id_,) = re.findall(r"Association (\w+): MODALITY calls", node.log())
    steps = re.findall(rf"Association {id_}: (.*)", node.log())
    assert [step.split()[0] for step in steps] == ["MODALITY", "proposed", "accepted", "answered", "released"]
    assert steps[3] == f"answered C-STORE of {image.SOPInstanceUID} with status 0000."
    assert "answered C-FIND with status 0000." in node.log() and "Unlog" not in node.log()
