"""TLS for the HTTP port: the configured certificate if there is one, and otherwise a self-signed one."""

import socket
import ssl
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadConfig, OutOfSpace
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.storage.durable import write_file
from edgenode.sync.trust.certificate import new_certificate
from edgenode.web.local_name import is_loopback, local_name

SELF_SIGNED_FILE = "http.pem"


def server_context(local: LocalNode) -> ssl.SSLContext | None:
    """Returns the port's TLS context, or None on loopback when no certificate is set."""
    settings, listen = local.config.get(HttpSettings), local.config.get(NodeSettings).listen
    if settings.certificate:
        certificate, key = local.folder / settings.certificate, local.folder / settings.key
    elif is_loopback(listen):
        return None
    else:
        certificate = key = self_signed(local.folder, local.name, listen)
    context = load(certificate, key)
    if not settings.certificate:
        renew(local, context)
    return context


def self_signed(folder: Path, *names: str) -> Path:
    """The file of the self-signed certificate and its key, made at first use."""
    path = folder / SELF_SIGNED_FILE
    if not path.exists():
        hosts = dict.fromkeys((*names, socket.gethostname(), "localhost", "127.0.0.1"))
        write_file(path, new_certificate(filter(str.isascii, hosts)))
    return path


def renew(local: LocalNode, context: ssl.SSLContext) -> None:
    """Has callers of the `.local` name served with a fresh certificate from the node's own authority."""
    if not (name := local_name(local.config.get(NodeSettings))):
        return
    from edgenode.web import authority

    try:
        signed = authority.sign(local.folder, name)
    except (OutOfSpace, OSError):  # The node must start on a full disk too.
        if not (signed := local.folder / authority.SIGNED_FILE).exists():
            return
    named = load(signed, signed)

    def choose(connection: ssl.SSLObject, asked: str | None, _: ssl.SSLContext) -> None:
        if (asked or "").lower() == name:
            connection.context = named

    context.sni_callback = choose


def load(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # An empty password makes an encrypted key fail, where OpenSSL would wait at a prompt.
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise BadConfig(
            "Cannot use {certificate} with the key {key}: {strerror}. http.certificate and http.key must "
            "name matching PEM files, with no passphrase.",
            certificate=certificate,
            key=key,
            strerror=error.strerror,
        ) from None
    return context
