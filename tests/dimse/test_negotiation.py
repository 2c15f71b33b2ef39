"""Whatever DCMTK's tools accept in a negotiation, we accept, as the SCP and as the SCU."""

import socket
import struct
import threading

import pytest
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, ImplicitVRLittleEndian

from edgenode.dimse import associate_pdu, negotiation
from edgenode.dimse.association import Association, Context
from edgenode.dimse.commands import Operation
from edgenode.dimse.wire import Wire
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings
from tests.support import samples, wait

CT, EXPLICIT = CTImageStorage.encode(), ExplicitVRLittleEndian.encode()


def item(kind, *parts):
    body = b"".join(parts)
    return struct.pack(">BxH", kind, len(body)) + body


def proposal(id_=1, sop_class=CT, syntaxes=(EXPLICIT,)):
    return item(0x20, bytes([id_, 0, 0, 0]), item(0x30, sop_class), *(item(0x40, one) for one in syntaxes))


def pdu(kind=1, called=b"CLINIC".ljust(16), calling=b"SCANNER".ljust(16), contexts=None, user=None, more=b""):  # noqa: B008
    user = [item(0x52, b"2.25.1"), item(0x55, b"V1")] if user is None else user
    body = b"\0\1\0\0" + called + calling + bytes(32) + item(0x10, b"1.2.840.10008.3.1.1.1")
    body += (contexts or proposal()) + more + item(0x50, item(0x51, struct.pack(">I", 16384)), *user)
    return struct.pack(">BxI", kind, len(body)) + body


USER_ITEMS = {
    "version padded with NUL": [item(0x52, b"2.25.1\0"), item(0x55, b"V1\0\0")],
    "long version": [item(0x52, b"2.25.1"), item(0x55, b"VERSION_OF_TWENTY_CH")],
    "version not in ASCII": [item(0x52, b"2.25.1"), item(0x55, b"R\xf6ntgen\\1")],
    "empty version": [item(0x52, b"2.25.1"), item(0x55)],
    "no implementation UID": [],
    "unknown user item": [item(0x52, b"2.25.1"), item(0x5F, b"ab")],
    "asynchronous operations": [item(0x52, b"2.25.1"), item(0x53, b"\0\5\0\5")],
    "extended negotiation": [
        item(0x52, b"2.25.1"),
        item(0x56, struct.pack(">H", len(CT)), CT, b"\2\0\3\0\0\0"),
    ],
}
QUIRKS = {
    "titles padded with NUL": {"called": b"CLINIC".ljust(16, b"\0"), "calling": b"SCANNER".ljust(16, b"\0")},
    "rubbish after a NUL": {"calling": b"SCANNER\0\xcd\xcd\xcd\xcd\xcd\xcd\xcd\xcd"},
    "blank titles": {"called": b" " * 16, "calling": b" " * 16},
    "title not in ASCII": {"calling": "RÖNTGEN".encode("latin-1").ljust(16)},
    "unknown item": {"more": item(0x7E, b"abcd")},
    **{name: {"user": items} for name, items in USER_ITEMS.items()},
}
REQUESTS = QUIRKS | {
    "padded UIDs": {"contexts": proposal(1, CT + b"\0", [EXPLICIT + b" "])},
    "a context with no syntax beside it": {"contexts": proposal() + proposal(3, syntaxes=())},
    "a context with no class beside it": {"contexts": proposal() + proposal(3, b"")},
    "an even context id beside it": {"contexts": proposal() + proposal(2)},
}


def stores(port, request):
    """Whether an SCP takes this request, and then an image on context 1."""
    image = samples.instance()
    with socket.create_connection(("127.0.0.1", port), 60) as connection:
        wire = Wire(connection)
        wire.write(request)
        answer = wire.read_pdu(60)
        if answer[0] != 2 or associate_pdu.parse(answer).contexts[1].result:
            return False
        association = Association(wire, "SCP", {1: Context(CTImageStorage, ExplicitVRLittleEndian, True)}, "")
        uids = {"AffectedSOPClassUID": CTImageStorage, "AffectedSOPInstanceUID": image.SOPInstanceUID}
        association.request(1, Operation.C_STORE, [samples.dataset_bytes(image)], Priority=0, **uids)
        status = association.response()["Status"]
        association.release()
        return status == 0


def test_a_device_with_any_of_these_quirks_can_store(node):
    assert [name for name, quirk in REQUESTS.items() if not stores(node.dicom_port, pdu(**quirk))] == []
    assert node.held() == len(REQUESTS)


def answer(result=0, syntaxes=(EXPLICIT,), id_=1):
    return item(0x21, bytes([id_, 0, result, 0]), *(item(0x40, one) for one in syntaxes))


ANSWERS = {name: {"contexts": answer()} | quirk for name, quirk in QUIRKS.items()} | {
    "padded syntax": {"contexts": answer(syntaxes=[EXPLICIT + b"\0"])},
    "syntax not repeated": {"contexts": answer(syntaxes=())},
    "a refusal with an empty syntax": {"contexts": answer() + answer(3, [b""], 3)},
    "a refusal with no syntax": {"contexts": answer() + answer(4, (), 3)},
}


@pytest.mark.parametrize("quirk", ANSWERS.values(), ids=ANSWERS)
def test_a_device_with_any_of_these_quirks_can_be_called(quirk):
    def serve():
        with listener.accept()[0] as connection:
            wire = Wire(connection)
            heard.append(wire.read_pdu(60))
            wire.write(pdu(2, **quirk))
            wire.read_pdu(60)

    heard, proposals = (
        [],
        [(CTImageStorage, (one,)) for one in (ExplicitVRLittleEndian, ImplicitVRLittleEndian)],
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        device = Device("RÖNTGEN", *listener.getsockname())
        with negotiation.call(DicomSettings(), device, proposals) as association:
            assert association.contexts == {1: Context(CTImageStorage, ExplicitVRLittleEndian, True)}
    assert heard[0][10:42] == b"R\xd6NTGEN".ljust(16) + b"EDGENODE".ljust(16)


def test_a_title_in_any_spelling_finds_its_registration(node):
    node.cli("device", "add", "RÖNTGEN", "127.0.0.1:104")
    node.configure("dicom", registered_only=True)
    wait.until(lambda: not stores(node.dicom_port, pdu()))
    for title in ("RÖNTGEN".encode("latin-1").ljust(16), "RÖNTGEN".encode().ljust(16, b"\0")):
        assert stores(node.dicom_port, pdu(calling=title))
