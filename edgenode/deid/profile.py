"""A profile: the options of the standard that a project selects, and a site's own additions."""

import tomllib
from pathlib import Path

import msgspec

from edgenode.deid.attributes.rules import Option, tag_of, tags
from edgenode.deid.attributes.safe_list import parse_private
from edgenode.model.errors import BadConfig, NewerFormat
from edgenode.model.shipped import FILTERS
from edgenode.model.text import read_text

PROFILE_VERSION = 1
DEFAULT = "default"

_STRUCTURAL = tags(
    "SOPClassUID SOPInstanceUID StudyInstanceUID SeriesInstanceUID PatientID PatientName SamplesPerPixel "
    "PhotometricInterpretation NumberOfFrames Rows Columns BitsAllocated BitsStored PixelData"
)


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The rules by which a project makes its copies. `filters/profiles/default.toml` explains each field."""

    name: str = ""
    version: int = PROFILE_VERSION
    description: str = ""
    options: frozenset[Option] = frozenset()
    remove: frozenset[str] = frozenset()
    keep: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()
    private: frozenset[str] = frozenset()
    exclude_heads: bool = False
    shared_patient_ids: bool = False

    def __post_init__(self) -> None:
        if {"full-dates", "modified-dates"} <= self.options:
            raise ValueError("`options` may hold full-dates or modified-dates, not both")
        for name in self.remove | self.keep:
            if tag_of(name) in _STRUCTURAL:
                raise ValueError(f"{name} cannot be in `keep` or `remove`")
        if set(map(tag_of, self.remove)) & set(map(tag_of, self.keep)):
            raise ValueError("an attribute is in both `keep` and `remove`")
        for entry in self.private:
            parse_private(entry)


def shipped() -> list[str]:
    return sorted(path.stem for path in (FILTERS / "profiles").glob("*.toml"))


def load(name: str = DEFAULT) -> Profile:
    """A shipped profile by name. A name never becomes a path."""
    if name not in shipped():
        raise BadConfig(
            "There is no profile {name}. Use {names}, or a .toml file.",
            name=repr(name),
            names=", ".join(shipped()),
        )
    return read(FILTERS / "profiles" / f"{name}.toml")


def read(path: Path) -> Profile:
    try:
        fields = tomllib.loads(read_text(path))
        version = fields.get("version")
        if isinstance(version, int) and version > PROFILE_VERSION:
            raise NewerFormat(str(path), version, PROFILE_VERSION)
        return msgspec.convert({"name": path.stem, **fields}, Profile)
    except (tomllib.TOMLDecodeError, msgspec.ValidationError, RecursionError) as error:
        raise BadConfig(
            "{path} is not a profile: {error}. Compare it with the default one.", path=path, error=error
        ) from None
