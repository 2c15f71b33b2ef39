"""Reads the names that an administrator gives to private tags. Nothing stored depends on them."""

import re
from pathlib import Path

from pydicom.datadict import get_entry

from edgenode.dicom import charsets
from edgenode.index.search.keys import NO_NAMES, Key, PrivateNames, is_private, parse_key, public_tags
from edgenode.index.search.postings import VRS
from edgenode.index.search.value_matching import wildcard
from edgenode.model.errors import BadConfig, NotFound
from edgenode.model.message import Message, message
from edgenode.model.text import read_text

DICTIONARY_FILE = "private-tags.txt"
MAX_NAMES = 10_000
_MAX_LINE_CHARS = 300

_EXAMPLE = '(0019,"GEMS_ACQU_01",23) DS TableFeed'
# DCMTK's layout, so that lines can be taken from its private.dic. What follows the name is ignored.
_LINE = re.compile(
    r"\(\s*(?P<group>[0-9A-F]{4})\s*,\s*(?:[\"“]?(?P<creator>[^\"“”]{1,80})[\"”]?\s*,\s*)?"
    r"(?P<block>[0-9A-F]{2}|xx)?(?P<element>[0-9A-F]{2})\s*\)\s+(?P<vr>[A-Z]{2})\s+(?P<name>[A-Z][A-Z0-9_]{0,79})"
    r"(?:\s+[0-9#].*)?",
    re.IGNORECASE,
)


def private_names(folder: Path) -> PrivateNames:
    """The names in a node's folder, as the file has them now."""
    path = folder / DICTIONARY_FILE
    if not path.exists():
        return NO_NAMES
    names: dict[str, Key] = {}
    for number, line in enumerate(read_text(path, charsets.guess).split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            key = _key(line.strip(), message("{path}, line {line}", path=path, line=number))
            if names.setdefault(key.name.lower(), key) != key or key.name.lower() in public_tags():
                raise BadConfig(
                    "{path}, line {number}: {name} names another tag. Choose another name.",
                    path=path,
                    number=number,
                    name=key.name,
                )
            if len(names) > MAX_NAMES:
                raise BadConfig(
                    "{path} has over {limit} names. Keep those that you search for.",
                    path=path,
                    limit=MAX_NAMES,
                )
    return names


def _key(line: str, place: Message) -> Key:
    found = _LINE.fullmatch(line[:_MAX_LINE_CHARS])
    if not found or found["vr"].upper() not in VRS:
        raise BadConfig(
            "{place}: write a tag, a VR and a name without spaces, as in {example}",
            place=place,
            example=_EXAMPLE,
        )
    creator = (found["creator"] or "").strip()
    block = "00" if creator else found["block"] or "xx"
    tag = (found["group"] + block + found["element"]).upper()
    if not is_private(tag) or "XX" in tag:
        raise BadConfig(
            "{place}: give an odd group and the private creator, as in {example}",
            place=place,
            example=_EXAMPLE,
        )
    return Key(tag, found["vr"].upper(), found["name"], creator)


def look_up(name: str, private: PrivateNames) -> list[Key]:
    """The attributes that a tag, a keyword or a pattern of keywords may mean."""
    if "*" in name or "?" in name:
        fits = wildcard(name.lower())
        found = [parse_key(keyword, private) for keyword in (*public_tags(), *private) if fits(keyword)]
    elif (key := parse_key(name, private)).name != key.tag:
        found = [key]
    else:
        in_any_block = key.tag[:4] + "00" + key.tag[6:]
        found = [own for own in private.values() if own.tag == (in_any_block if own.creator else key.tag)]
    if not found:
        raise NotFound(
            "No dictionary knows {name}. Private tags are named in {dictionary_file}.",
            name=name[:64],
            dictionary_file=DICTIONARY_FILE,
        )
    return sorted(found)


def describe(key: Key) -> list[str]:
    """Tag, keyword, VR, VM, and the name in words or else the private creator."""
    if is_private(key.tag):
        block = "xx" if key.creator else key.tag[4:6]
        return [f"({key.tag[:4]},{block}{key.tag[6:]})", key.name, key.vr, "", key.creator]
    vr, multiplicity, words, _, _ = get_entry(int(key.tag, 16))
    return [f"({key.tag[:4]},{key.tag[4:]})", key.name, vr, multiplicity, words]
