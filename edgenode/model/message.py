"""Text for a person, kept as a code and its arguments so that it can be shown in any language."""

import re
from collections.abc import Callable

import msgspec

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
# A peer's message nests no deeper, and no part of it is longer, so that rendering it stays cheap.
_PEER_DEPTH, _PEER_PLACEHOLDERS, _PEER_CHARS = 4, 6, 500


class Message(msgspec.Struct, frozen=True):
    """An alarm, an error or a reason. `str` gives its English text.

    The code is the English sentence with `{placeholders}`, which is also its gettext message id.
    """

    code: str
    arguments: "dict[str, Message | str | int]" = {}

    def __str__(self) -> str:
        return self.render(lambda code: code)

    def __bool__(self) -> bool:
        return bool(self.code)

    def __hash__(self) -> int:
        return hash(self.code)

    def render(self, translate: Callable[[str], str]) -> str:
        """Translates the code and fills in the arguments. An argument's text is never read as a template."""

        def fill(placeholder: re.Match[str]) -> str:
            value = self.arguments.get(placeholder[1], placeholder[0])
            return value.render(translate) if isinstance(value, Message) else str(value)

        return _PLACEHOLDER.sub(fill, self.code and translate(self.code))


NO_MESSAGE = Message("")
"""Stands for "no problem". It is false, and its text is empty."""


def message(code: str, /, **arguments: object) -> Message:
    """Builds a message. Give the code as a string literal, so that it is found for translation."""
    return Message(code, {name: _argument(value) for name, value in arguments.items()})


def N_(code: str) -> str:
    """Marks a code with no arguments, which may then be kept as text. It is translated where it is shown."""
    return code


def message_of(error: BaseException) -> Message:
    """Returns an error's message. Another library's error has no code, and keeps its English text."""
    own = getattr(error, "message", None)
    return own if isinstance(own, Message) else Message(str(error))


def as_message(text: Message | str) -> Message:
    """Wraps text that has no code, such as release 0.1.0 stored. It is translated only if it is a code."""
    return text if isinstance(text, Message) else Message(text)


def from_peer(text: str, sent: Message | None) -> Message:
    """Returns the message that a peer sent beside `text` if it is small and says the same, or else `text`."""
    return sent if sent and _is_small(sent, _PEER_DEPTH) and str(sent) == text else Message(text)


def checked(sent: Message) -> Message:
    """A peer's message if it is small, and otherwise the start of its code."""
    return sent if _is_small(sent, _PEER_DEPTH) else Message(sent.code[:_PEER_CHARS])


def _is_small(part: Message | str | int, depth: int) -> bool:
    if not isinstance(part, Message):
        return isinstance(part, int) or len(part) <= _PEER_CHARS
    fits = max(part.code.count("{"), len(part.arguments)) <= _PEER_PLACEHOLDERS
    inner = (part.code, *part.arguments.values())
    return depth > 0 and fits and all(_is_small(each, depth - 1) for each in inner)


def _argument(value: object) -> Message | str | int:
    if isinstance(value, Exception) and isinstance(inner := getattr(value, "message", None), Message):
        return inner
    return value if isinstance(value, Message) or type(value) is int else str(value)
