"""The sync port's certificate. Children pin it, so neither an authority nor a correct clock is needed."""

import hashlib
import ipaddress
import ssl
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.storage.durable import write_file

CERTIFICATE_FILE = "sync.pem"


def certificate_path(local: LocalNode) -> Path:
    """The file with the key and the certificate, made at first use."""
    path = local.folder / CERTIFICATE_FILE
    if not path.exists():
        with local.private.write():  # two commands must not each make one
            if not path.exists():
                write_file(path, new_certificate())
    return path


def fingerprint(path: Path) -> str:
    text = path.read_text()
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :])).hexdigest()


def server_context(local: LocalNode) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate_path(local))
    context.num_tickets = 0  # no client here resumes a session, and tickets cost bytes after every cut
    return context


def new_certificate(hosts: Iterable[str] = ("edgenode",)) -> bytes:
    """A key and its certificate. By default it names no site, since a research project's readers see it."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    def alternative_name(host: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ipaddress.ip_address(host))
        except ValueError:
            return x509.DNSName(host)

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "edgenode")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.SubjectAlternativeName(map(alternative_name, hosts)), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret + certificate.public_bytes(pem)
