"""Messages keep their codes in storage, between processes and over the wire."""

import pickle

import msgspec

from edgenode.model.errors import BadCall
from edgenode.model.message import Message, from_peer, message
from edgenode.runtime import stored_messages
from edgenode.runtime.alarms import Alarms
from edgenode.storage.sqlite import Database
from edgenode.sync import messages

CUT = message("The connection to {address} was cut.", address="hub:1")


def test_an_error_keeps_its_code_from_a_worker_process():
    assert pickle.loads(pickle.dumps(BadCall(CUT))).message == CUT


def test_an_alarm_keeps_its_code_and_one_stored_as_text_still_shows(tmp_path):
    db = Database(tmp_path / "private.sqlite")
    Alarms(db).set("link", CUT)
    db.execute("INSERT INTO alarms VALUES ('old', 'Mirror {a} is down.', 1)")
    old, new = Alarms(db).all()
    assert (str(old.message), new.message) == ("Mirror {a} is down.", CUT)
    assert db.one("SELECT message FROM alarms WHERE key = 'link'")[0] == str(CUT)


def test_stored_codes_are_bounded_and_the_oldest_falls_back_to_its_text(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_messages, "MAX_OF_A_KIND", 2)
    db = Database(tmp_path / "private.sqlite")
    texts = [stored_messages.save(db, "test", message("{count} left", count=n)) for n in range(3)]
    assert [stored_messages.load(db, "test", text).code for text in texts] == [
        "0 left",
        *["{count} left"] * 2,
    ]


def test_a_peers_error_keeps_its_code_in_a_body_of_strings():
    body = msgspec.json.decode(
        msgspec.json.encode(messages.error_body("forbidden", CUT)), type=dict[str, str]
    )
    assert (body["reason"], messages.reason_in(body)) == (str(CUT), CUT)
    for sent in ({}, {"message": "{"}, {"message": '{"code": "Something else."}'}):
        assert messages.reason_in({"reason": str(CUT), **sent}) == Message(str(CUT))


def test_a_peers_message_that_is_nested_too_deeply_is_not_rendered():
    nested = CUT
    for _ in range(40):
        nested = message("{a}{a}", a=nested)
    assert from_peer("Refused.", nested) == Message("Refused.")
