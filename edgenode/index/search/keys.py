"""Names of attributes: keywords, tags, paths into sequences, and the names given to private tags."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache, lru_cache
from types import MappingProxyType
from typing import NamedTuple

from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.message import message

MAX_PATH_STEPS = 16

_TAG = re.compile(r"\(?(?:0x)?([0-9a-f]{4}),? ?([0-9a-f]{4})\)?", re.IGNORECASE)


class Key(NamedTuple):
    """One attribute. With a `creator`, the tag's block is 00, since each data set chooses its own."""

    tag: str
    vr: str
    name: str
    creator: str = ""

    def tag_in(self, item: Json) -> str:
        """The tag that this has in a data set; "" if its creator has no block there."""
        if not self.creator:
            return self.tag
        prefix = self.tag[:6]
        for tag in item:
            if tag.startswith(prefix) and text_of(item, tag) == self.creator:
                return self.tag[:4] + tag[6:] + self.tag[6:]
        return ""


Path = tuple[Key, ...]
PrivateNames = Mapping[str, Key]
"""By name in lower case."""
NO_NAMES: PrivateNames = MappingProxyType({})


def parse_path(text: str, private: PrivateNames = NO_NAMES) -> Path:
    steps = text.split(".")
    if len(steps) > MAX_PATH_STEPS:
        raise BadCall("An attribute's path may have {limit} steps. Shorten it.", limit=MAX_PATH_STEPS)
    path = tuple(parse_key(step.strip(), private) for step in steps)
    for key in path[:-1]:
        if key.vr not in ("SQ", "UN"):
            raise BadCall("{name} is not a sequence, so nothing is inside it. Name it alone.", name=key.name)
    return path


def parse_key(text: str, private: PrivateNames = NO_NAMES) -> Key:
    if found := _TAG.fullmatch(text):
        return key_of((found[1] + found[2]).upper())
    if tag := public_tags().get(text.lower()):
        return key_of(tag)
    if key := private.get(text.lower()):
        return key
    near = get_close_matches(text[:64].lower(), [*public_tags(), *private], n=1, cutoff=0.75)
    remedy = (
        message("Did you mean {name}?", name=parse_key(near[0], private).name)
        if near
        else message("Give a keyword or 8 hex digits.")
    )
    raise BadCall("{text} is not a DICOM attribute. {remedy}", text=repr(text[:64]), remedy=remedy)


@lru_cache(maxsize=4096)
def key_of(tag: str) -> Key:
    """What the standard says of a tag. An unknown one is named by its digits, with the VR UN."""
    from pydicom.datadict import dictionary_has_tag, get_entry

    if not dictionary_has_tag(int(tag, 16)):
        return Key(tag, "UN", tag)
    vr, _, _, _, keyword = get_entry(int(tag, 16))
    return Key(tag, vr[:2] if keyword and vr != "NONE" else "UN", keyword or tag)


@cache
def public_tags() -> dict[str, str]:
    """Each tag by its keyword in lower case."""
    # Imported late, here and above: pydicom takes longer to load than `edgenode status` may run.
    from pydicom.datadict import keyword_dict

    return {keyword.lower(): f"{tag:08X}" for keyword, tag in keyword_dict.items() if keyword}


def is_private(tag: str) -> bool:
    return tag[3] in "13579BDF"


def names_in(item: Json, private: PrivateNames) -> dict[str, Key]:
    """The named private attributes that a data set holds, by their tag there."""
    found = ((key.tag_in(item), key) for key in private.values())
    return {tag: key for tag, key in found if tag in item}
