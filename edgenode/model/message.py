"""Text for a person, kept as a code and its arguments so that it can be shown in any language."""

import re
from collections.abc import Callable

import msgspec

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


class Message(msgspec.Struct, frozen=True):
    """An alarm, an error or a reason. `str` gives its English text.

    The code is the English sentence with `{placeholders}`, which is also its gettext message id.
    """

    code: str
    arguments: "dict[str, Message | str | int]" = {}

    def __str__(self) -> str:
        return self.render(lambda code: code)

    def render(self, translate: Callable[[str], str]) -> str:
        """Translates the code and fills in the arguments. An argument's text is never read as a template."""

        def fill(placeholder: re.Match[str]) -> str:
            value = self.arguments.get(placeholder[1], placeholder[0])
            return value.render(translate) if isinstance(value, Message) else str(value)

        return _PLACEHOLDER.sub(fill, translate(self.code))


def message(code: str, /, **arguments: object) -> Message:
    """Builds a message. Give the code as a string literal, so that it is found for translation."""
    return Message(code, {name: _argument(value) for name, value in arguments.items()})


def _argument(value: object) -> Message | str | int:
    if isinstance(value, Exception) and isinstance(inner := getattr(value, "message", None), Message):
        return inner
    return value if isinstance(value, Message) or type(value) is int else str(value)
