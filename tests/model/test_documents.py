import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.model import canonical
from edgenode.model.documents import MAX_DOCUMENT_BYTES, is_sealed_by, new_document, parse_document
from edgenode.model.errors import BadDocument

SECRET = bytes(32)
TEXT = st.text(st.characters(exclude_categories=()))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(TEXT, inner, max_size=4),
    max_leaves=10,
)


def document(**fields):
    return new_document("note", "clinic", SECRET, "clinic:1.2", canonical.clean(fields))


def as_javascript_reads(text):
    return int(number) if (number := float(text)).is_integer() else number


@given(VALUES)
def test_a_revision_survives_a_store_that_keeps_only_doubles_and_valid_text(value):
    written = document(value=value)
    text = json.dumps(written.as_json(), allow_nan=False, ensure_ascii=False).encode()
    read = json.loads(text, parse_int=as_javascript_reads, parse_float=as_javascript_reads)
    assert parse_document(dict(reversed(read.items()))) == written


def test_only_the_writer_knows_its_seal():
    assert is_sealed_by(document(), SECRET) and not is_sealed_by(document(), b"another")


def test_a_stock_client_may_choose_its_own_revision():
    body = {"v": 1, "kind": "note", "origin": "app", "study": "clinic:1.2"}
    assert parse_document({"_id": "note:app:first", "_rev": "1-" + "a" * 32, **body}).body == body


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"_id": "../../etc"}, "id must be"),
        ({"_attachments": {}}, "no attachments"),
        ({"origin": "hub"}, "in its id"),
        ({"study": "no site"}, "study"),
        ({"objects": [{"digest": "../x", "size": 1}]}, "digest"),
        ({"text": "changed"}, "not the hash"),
        ({"text": "x" * MAX_DOCUMENT_BYTES}, "may have"),
        ({"text": json.loads("[" * 200 + "]" * 200)}, "nested"),
    ],
)
def test_a_malformed_document_is_refused(change, words):
    with pytest.raises(BadDocument, match=words):
        parse_document(document().as_json() | change)
