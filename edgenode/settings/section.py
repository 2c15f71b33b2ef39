"""The base class of every table of `edgenode.toml`."""

from typing import Annotated, ClassVar

import msgspec

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table. Its docstring and each field's `Meta(description=...)` become the file's comments.

    A check across fields goes in `__post_init__`, and raises BadSetting with the key in the message.
    """

    table: ClassVar[str]
