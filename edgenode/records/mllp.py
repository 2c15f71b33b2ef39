"""MLLP, the framing of HL7 v2 on TCP, and its TLS."""

import asyncio
import ssl
from pathlib import Path

from edgenode.model.errors import BadConfig
from edgenode.records.messages import MAX_BYTES
from edgenode.settings.hl7 import Hl7Settings

START, END = b"\x0b", b"\x1c"
_PIECE_BYTES = 1 << 16
# A sender reads its reply only once it has sent everything, so this much of an oversized message is read.
_MAX_SKIPPED_BYTES = 64 << 20


def framed(data: bytes) -> bytes:
    return START + data + END + b"\r"


class Reader:
    def __init__(self, stream: asyncio.StreamReader) -> None:
        self._stream, self._rest = stream, b""

    async def next(self) -> bytes | None:
        """The next message, or None once the connection has ended, even half way through one.

        Of an oversized message it returns the start, which is itself over the limit.
        """
        kept, size = bytearray(), 0
        while size <= _MAX_SKIPPED_BYTES:
            piece = self._rest or await self._stream.read(_PIECE_BYTES)
            if not piece:
                return None
            piece, ended, self._rest = piece.partition(END)
            if START in piece:  # What came before it is padding, or a message that its sender gave up.
                kept, piece = bytearray(), piece.rpartition(START)[2]
            size += len(piece)
            kept += piece[: MAX_BYTES + 1 - len(kept)]
            if ended:
                break
        return bytes(kept)


def tls_context(folder: Path, settings: Hl7Settings, *, serving: bool) -> ssl.SSLContext | None:
    """The TLS context for the port or for calls, or None if these are plain."""
    if not (settings.tls_certificate if serving else settings.send_tls):
        return None
    keys = "hl7.tls_trusted"
    try:
        context = ssl.create_default_context(
            ssl.Purpose.CLIENT_AUTH if serving else ssl.Purpose.SERVER_AUTH,
            cafile=folder / settings.tls_trusted if settings.tls_trusted else None,
        )
        keys = "hl7.tls_certificate and hl7.tls_key"
        if settings.tls_certificate:
            context.load_cert_chain(
                folder / settings.tls_certificate, folder / settings.tls_key, password=b""
            )
    except OSError as error:
        raise BadConfig(
            "Cannot use {keys}: {error}. Name PEM files that have no password.", keys=keys, error=error
        ) from None
    if settings.tls_trusted:  # A home-made certificate seldom names its address, so this file alone decides.
        context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
