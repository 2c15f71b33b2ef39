"""CouchDB behind a TLS front, as a load balancer would put it."""

import contextlib
import select
import socket
import socketserver
import ssl
import subprocess
import threading
from urllib.parse import urlsplit

from tests.support import needs, samples, wait


@contextlib.contextmanager
def tls_front(url, certificate):
    parts, context = urlsplit(url), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate)

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(self.request, server_side=True) as near,
                socket.create_connection((parts.hostname, parts.port)) as far,
            ):
                while True:
                    source = select.select([near, far], [], [])[0][0]
                    if not (data := source.recv(1 << 20)):
                        return
                    (far if source is near else near).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as front:
        front.daemon_threads = True
        threading.Thread(target=front.serve_forever, daemon=True).start()
        login = parts.netloc.rpartition("@")[0]
        yield parts._replace(scheme="https", netloc=f"{login}@127.0.0.1:{front.server_address[1]}").geturl()
        front.shutdown()


def test_https_works_once_the_authority_is_named(network, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    options = "req -x509 -newkey rsa:2048 -nodes -subj /CN=couchdb -addext subjectAltName=IP:127.0.0.1"
    command = [needs.program("openssl", "openssl"), *options.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    key.write_text(key.read_text() + certificate.read_text())
    with tls_front(network.couchdb_url(), key) as url:
        node = network.node("hub", couchdb=url, env={"SSL_CERT_FILE": str(certificate)})
        images = samples.study(2)
        node.store(images)
        wait.until(lambda: node.status()["storage"]["spool"] == {"documents": 0, "objects": 0})
        assert node.stop() == 0
        fresh = network.node("hub", couchdb=url, start=False, env=node.env)
        assert fresh.digests() == samples.digests(images)

        fresh.env = {}
        for arguments in (("export", tmp_path / "out"), ("migrate", "--couchdb", url)):
            refusal = fresh.cli(*arguments, check=False)
            assert refusal.returncode == 1 and "SSL_CERT_FILE" in refusal.stdout + refusal.stderr
