"""DICOM over TLS (PS3.15 B.12): both ends show a certificate that the other was told to trust."""

import ssl
from pathlib import Path

from edgenode.model.errors import BadConfig
from edgenode.settings.dicom import DicomSettings


def context(folder: Path, settings: DicomSettings, *, serving: bool) -> ssl.SSLContext:
    """Builds the TLS context for either role, from the `dicom.tls_*` settings."""
    if not (settings.tls_certificate and settings.tls_key and settings.tls_trusted):
        raise BadConfig("DICOM over TLS needs dicom.tls_certificate, tls_key and tls_trusted. Set all three.")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if serving else ssl.PROTOCOL_TLS_CLIENT)
    tls.minimum_version = ssl.TLSVersion.TLSv1_2
    # A device's certificate seldom names its address, so `tls_trusted` alone says who is let in.
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if serving:
        tls.num_tickets = 0
    keys = "dicom.tls_certificate and dicom.tls_key"
    try:
        tls.load_cert_chain(folder / settings.tls_certificate, folder / settings.tls_key, password=b"")
        keys = "dicom.tls_trusted"
        tls.load_verify_locations(folder / settings.tls_trusted)
    except OSError as error:
        raise BadConfig(
            "Cannot use {keys}: {error}. Name PEM files that have no password.", keys=keys, error=error
        ) from None
    return tls
