"""The fast path, against pynetdicom's encoder and decoder and against damaged input."""

import contextlib
import io
import itertools
import socket
import struct
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pynetdicom.dimse_messages import C_STORE_RQ, DIMSEMessage
from pynetdicom.dimse_primitives import C_STORE
from pynetdicom.pdu import P_DATA_TF

from edgenode.dimse import commands
from edgenode.dimse.wire import MAX_COMMAND_BYTES, AssociationError, Wire

STORE = {
    "CommandField": 1,
    "MessageID": 7,
    "Priority": 0,
    "AffectedSOPClassUID": "1.2.840.10008.5.1.4.1.1.2",
    "AffectedSOPInstanceUID": "1.2.3",
}
COMMAND = commands.encode({**STORE, "CommandDataSetType": 1})
RELEASE = b"\5\0\0\0\0\4\0\0\0\0"


@contextlib.contextmanager
def connected():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        far = socket.create_connection(listener.getsockname())
        near, _ = listener.accept()
    with near, far:
        near.settimeout(30)
        yield Wire(near), far


def read_all(stream):
    """The messages in `stream`, up to the release request."""

    def feed():
        with contextlib.suppress(OSError):
            far.sendall(stream)
            far.shutdown(socket.SHUT_WR)

    with connected() as (wire, far):
        threading.Thread(target=feed, daemon=True).start()
        return [(message, b"".join(map(bytes, wire.data()))) for message in iter(wire.receive, None)]


def pdv(flags, data, context=1):
    return struct.pack(">IBB", len(data) + 2, context, flags) + data


def pdu(*pdvs):
    return struct.pack(">BxI", 4, sum(map(len, pdvs))) + b"".join(pdvs)


def fragments(data, cuts, flags):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    pieces = [data[a:b] for a, b in itertools.pairwise(edges)]
    return [pdv(flags | (2 if n == len(pieces) else 0), piece) for n, piece in enumerate(pieces, 1)]


cuts = st.lists(st.integers(0, 5000), max_size=6)


@given(st.binary(max_size=3000), cuts, cuts, st.integers(1, 20))
def test_any_split_into_fragments_and_pdus_gives_the_same_bytes(data, command_cuts, data_cuts, per_pdu):
    pdvs = (fragments(COMMAND, command_cuts, 1) + fragments(data, data_cuts, 0)) * 2
    stream = b"".join(pdu(*pdvs[at : at + per_pdu]) for at in range(0, len(pdvs), per_pdu))
    assert read_all(stream + RELEASE) == [((1, {**STORE, "CommandDataSetType": 1}), data)] * 2


@pytest.mark.parametrize("max_pdu", [64, 16384, 0])
def test_it_reads_what_pynetdicom_writes(max_pdu):
    data = bytes(range(256)) * (8 if max_pdu == 64 else 5000)
    primitive = C_STORE()
    for keyword in STORE.keys() - {"CommandField"}:
        setattr(primitive, keyword, STORE[keyword])
    primitive.DataSet = io.BytesIO(data)
    message = C_STORE_RQ()
    message.primitive_to_message(primitive)
    stream = b"".join(P_DATA_TF(part).encode() for part in message.encode_msg(3, max_pdu))
    [(received, received_data)] = read_all(stream + RELEASE)
    assert (received.context, received_data) == (3, data)
    assert STORE.items() <= received.command.items()


@given(st.lists(st.binary(max_size=300), max_size=6), st.sampled_from([0, 20, 33, 128, 16384]))
def test_pynetdicom_reads_what_it_writes_in_pdus_that_the_peer_allows(chunks, max_pdu):
    with connected() as (wire, far):
        wire.peer_max_pdu = max_pdu
        wire.send(5, STORE, chunks)
        message, done, source = DIMSEMessage(), False, far.makefile("rb")
        while not done:
            head = source.read(6)
            length = int.from_bytes(head[2:])
            assert length <= (max_pdu or length)
            decoded = P_DATA_TF()
            decoded.decode(head + source.read(length))
            done = message.decode_msg(decoded.to_primitive())
            assert done or length % 2 == 0
    assert message.data_set.getvalue() == b"".join(chunks)
    assert message.message_to_primitive().AffectedSOPInstanceUID == "1.2.3"


WHOLE = pdu(pdv(1, COMMAND[:20])) + pdu(pdv(3, COMMAND[20:]), pdv(0, b"ab")) + pdu(pdv(2, b"cdef")) + RELEASE


@settings(max_examples=settings().max_examples * 5)
@given(st.lists(st.tuples(st.integers(0, len(WHOLE)), st.integers(0, 3), st.binary(max_size=3)), max_size=4))
def test_damage_gives_messages_or_a_broken_association_and_nothing_else(edits):
    stream = bytearray(WHOLE)
    for at, removed, inserted in edits:
        stream[at : at + removed] = inserted
    with contextlib.suppress(AssociationError):
        assert sum(len(data) for _, data in read_all(stream)) < len(stream)


def test_a_message_cut_anywhere_is_never_taken_for_whole():
    assert read_all(WHOLE)[0][1] == b"abcdef"
    for length in range(len(WHOLE) - len(RELEASE)):
        for ending in (b"", RELEASE) if length in (32, len(WHOLE) - 26) else (b"",):
            with pytest.raises(AssociationError, match="closed" if not ending else "out of turn"):
                read_all(WHOLE[:length] + ending)


@pytest.mark.parametrize(
    ("stream", "why"),
    [
        (pdu(pdv(2, b"data")), "another message"),
        (pdu(pdv(3, COMMAND), pdv(2, b"data", context=3)), "another message"),
        (pdu(pdv(3, COMMAND), pdv(3, COMMAND)), "another message"),
        (pdu(struct.pack(">IBB", 500, 1, 3)), "does not fit"),
        (pdu(struct.pack(">IBB", 0, 1, 3)), "does not fit"),
        (pdu(), "too short"),
        (pdu(pdv(1, bytes(MAX_COMMAND_BYTES)), pdv(1, b"..")), "longer than"),
        (pdu(pdv(3, COMMAND[:-1])), "cut short"),
        (b"\7\0\0\0\0\4\0\0\0\0", "aborted"),
    ],
)
def test_a_breach_of_the_protocol_is_named(stream, why):
    with pytest.raises(AssociationError, match=why):
        read_all(stream)


def test_negotiation_refuses_a_huge_or_stalled_pdu():
    with connected() as (wire, far):
        far.sendall(b"\1\0\xff\xff\xff\xff")
        with pytest.raises(AssociationError, match="does not speak DICOM"):
            wire.read_pdu(30)
        far.sendall(b"\1\0\0\0\0\x40..")
        with pytest.raises(AssociationError, match="in time"):
            wire.read_pdu(0.05)
