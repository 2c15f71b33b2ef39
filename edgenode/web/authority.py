"""The node's own certificate authority, which a tablet can be told to trust.

Phones trust only an authority, and only with certificates of a short life. This one can sign for the node's
`.local` name and nothing else, so a stolen node cannot pose as any other site.
"""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from edgenode.storage.durable import write_file

AUTHORITY_FILE, SIGNED_FILE = "http-authority.pem", "http-local.pem"
# Apple's limit is 825 days. Half lie in the past, for a clock that is wrong.
_HALF_LIFE = timedelta(days=400)
_PEM = serialization.Encoding.PEM
_ONLY_SIGNS = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
_EVERY_ADDRESS = ("0.0.0.0/0", "::/0")


def certificate(folder: Path, name: str) -> x509.Certificate:
    """The authority's certificate, made at first use."""
    path = folder / AUTHORITY_FILE
    if (
        not path.exists()
        or _subject(f"edgenode {name}") != x509.load_pem_x509_certificate(path.read_bytes()).subject
    ):
        write_file(path, _new_authority(name))
    return x509.load_pem_x509_certificate(path.read_bytes())


def fingerprint(authority: x509.Certificate) -> str:
    return authority.fingerprint(hashes.SHA256()).hex(" ").upper()


def as_der(authority: x509.Certificate) -> bytes:
    return authority.public_bytes(serialization.Encoding.DER)


def sign(folder: Path, name: str) -> Path:
    """Writes a fresh key and certificate for `name`, and returns their file."""
    authority, now = certificate(folder, name), datetime.now(UTC)
    signer = serialization.load_pem_private_key((folder / AUTHORITY_FILE).read_bytes(), None)
    assert isinstance(signer, ec.EllipticCurvePrivateKey)
    key = ec.generate_private_key(ec.SECP256R1())
    signed = (
        x509.CertificateBuilder(
            authority.subject, _subject(name), key.public_key(), x509.random_serial_number()
        )
        .not_valid_before(now - _HALF_LIFE)
        .not_valid_after(now + _HALF_LIFE)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage([x509.OID_SERVER_AUTH]), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
        .sign(signer, hashes.SHA256())
    )
    write_file(folder / SIGNED_FILE, _secret(key) + signed.public_bytes(_PEM))
    return folder / SIGNED_FILE


def _new_authority(name: str) -> bytes:
    key, subject = ec.generate_private_key(ec.SECP256R1()), _subject(f"edgenode {name}")
    no_address = [x509.IPAddress(ipaddress.ip_network(one)) for one in _EVERY_ADDRESS]
    made = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_ONLY_SIGNS, critical=True)
        .add_extension(x509.NameConstraints([x509.DNSName(name)], no_address), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    return _secret(key) + made.public_bytes(_PEM)


def _subject(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, text[:64])])


def _secret(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
