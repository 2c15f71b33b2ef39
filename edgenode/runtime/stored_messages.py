"""The codes and arguments of the messages that other tables store as English text.

Alarms, refusals and withheld reasons have a text column, which keeps its format. That text is the key here.
"""

import msgspec

from edgenode.model.message import Message
from edgenode.storage.sqlite import Database

MAX_OF_A_KIND = 1000
_MIGRATIONS = (
    """CREATE TABLE stored_messages (
           id INTEGER PRIMARY KEY, kind TEXT NOT NULL, text TEXT NOT NULL, message BLOB NOT NULL,
           UNIQUE (kind, text));""",
)


def save(db: Database, kind: str, message: Message) -> str:
    """Records a message, and returns the text to store. Only the newest of each kind keep their codes."""
    text = str(message)
    if message.arguments and load(db, kind, text) != message:
        with db.write() as c:
            c.execute(
                "REPLACE INTO stored_messages (kind, text, message) VALUES (?, ?, ?)",
                (kind, text, msgspec.json.encode(message)),
            )
            c.execute(
                """DELETE FROM stored_messages WHERE id IN
                   (SELECT id FROM stored_messages WHERE kind = ? ORDER BY id DESC LIMIT -1 OFFSET ?)""",
                (kind, MAX_OF_A_KIND),
            )
    return text


def load(db: Database, kind: str, text: str) -> Message:
    """Returns the message whose text was stored. A message with no arguments is its own code."""
    ensure(db)
    row = text and db.one("SELECT message FROM stored_messages WHERE kind = ? AND text = ?", (kind, text))
    return msgspec.json.decode(row[0], type=Message) if row else Message(text)


def ensure(db: Database) -> None:
    db.ensure("stored messages", _MIGRATIONS)
