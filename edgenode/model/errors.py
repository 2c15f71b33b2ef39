"""Errors that a user can act on. Each message names the cause and the remedy, and no patient."""

import sqlite3

from edgenode.model.message import Message, message


class EdgenodeError(Exception):
    """An error with a translatable message. A command prints it, and exits with `exit_code`."""

    exit_code = 1

    def __init__(self, code: str | Message = "", /, **arguments: object) -> None:
        self.message = code if isinstance(code, Message) else message(code, **arguments)
        super().__init__(str(self.message))


class BadCall(EdgenodeError):
    """An argument, query or request that cannot be meant as written."""

    exit_code = 2


class BadConfig(EdgenodeError):
    """A settings, selector or profile file that cannot be used."""


class BadSetting(BadConfig, ValueError):
    """A value that a table of settings refuses. msgspec makes it the cause of its own error."""


class BadDicom(EdgenodeError):
    """Bytes that cannot be stored as a DICOM instance."""


class BadDocument(EdgenodeError):
    """A catalog document that breaks the format."""


class NotFound(EdgenodeError):
    """The named thing is not known here."""


class NotHeld(EdgenodeError):
    """The catalog lists the object, but its bytes are at another node."""


class Corrupt(EdgenodeError):
    """Stored or received bytes are not what their digest or format says."""


class Refused(EdgenodeError):
    """The caller has no right to this."""


class Cloned(Refused):
    """Another copy of the caller's folder is in use as that node."""


class OutOfSpace(EdgenodeError):
    """There is no room to store this; nothing of it was kept."""


class Unavailable(EdgenodeError):
    """A store, peer or device does not answer now; trying again later may work."""


class NewerFormat(EdgenodeError):
    """Stored data was written by a later release."""

    def __init__(self, what: Message | str, found: int, known: int) -> None:
        super().__init__(
            "{what} has format version {found}, and this release reads up to {known}. Upgrade edgenode.",
            what=what,
            found=found,
            known=known,
        )


def loggable(error: BaseException) -> str:
    """Describes an error for the log. An unforeseen error's text is left out, since it may quote a header."""
    if isinstance(error, EdgenodeError):
        return str(error)
    name = type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        return f"{name}: {error.strerror}"
    return f"{name}: {error}" if isinstance(error, sqlite3.Error | ImportError | NameError) else name
