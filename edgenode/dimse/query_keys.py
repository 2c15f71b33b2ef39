"""Reads the keys of a C-FIND identifier, and explains to a person why they found nothing."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from edgenode.dicom.values import is_creator
from edgenode.dimse.datasets import CHARACTER_SET
from edgenode.index.search.keys import Key, is_private, parse_path
from edgenode.index.search.matching import conditions_of
from edgenode.model.attributes import text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.model.message import Message, message
from edgenode.runtime import device_log

LEVEL = "00080052"
# Patient's Size and Weight, and the counts of related studies, series and instances. Some devices cannot send
# an empty number, and ask for these with 0.
_ZERO_IS_EMPTY = {
    "00101020",
    "00101030",
    "00201200",
    "00201202",
    "00201204",
    "00201206",
    "00201208",
    "00201209",
}
# These identify nobody, and a wrong one is the usual reason for an empty answer.
_SHOWN_WITH_VALUE = ("Modalit", "ScheduledStation", "ScheduledProcedureStepSta", "StudyDate", "StudyTime")
_MAX_KEYS_TRIED = 8


@dataclass
class QueryKeys:
    """`match` and `private` are as `Query` takes them."""

    match: dict[str, str] = field(default_factory=dict)
    private: dict[str, Key] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    """The keys that had a value, and do not filter."""

    def filtering(self) -> dict[str, str]:
        """The keys that restrict the answer. Raises `BadCall` for a value that its key cannot have."""
        return {name: text for name, text in self.match.items() if conditions_of({name: text}, self.private)}

    def ignore(self, names: Iterable[str]) -> None:
        """Makes these mere return keys."""
        for name in names:
            if self.match[name].strip("* "):
                self.ignored.append(self.label(name))
            self.match[name] = ""

    def label(self, name: str) -> str:
        keyword = parse_path(name, self.private)[-1].name
        return f"{keyword}={self.match[name][:40]}" if keyword.startswith(_SHOWN_WITH_VALUE) else keyword

    def for_log(self, level: str) -> device_log.Query:
        return device_log.Query(level, list(map(self.label, self.filtering())), self.ignored)

    def why_empty(self, finds: Callable[[Collection[str]], bool]) -> Message:
        """Names the keys to blame. `finds` tells whether some of the keys find anything by themselves."""
        names = list(self.filtering())
        if not (names and finds(())):
            return message("There was nothing to list, whatever the keys.")
        tried = names[:_MAX_KEYS_TRIED]
        blamed = names if len(names) == 1 else [name for name in tried if not finds([name])]
        blamed = blamed or [name for name in tried if finds([one for one in names if one != name])] or names
        return message("Nothing matched {keys}.", keys=", ".join(map(self.label, blamed)))


def read_keys(identifier: Json) -> QueryKeys:
    keys = QueryKeys()
    _add(keys, identifier, "")
    return keys


def _add(keys: QueryKeys, data_set: Json, path: str) -> None:
    for tag, attribute in data_set.items():
        text = "" if attribute["vr"] == "SQ" else text_of(data_set, tag)
        # A private creator only says whose the other keys of its block are.
        if tag in (CHARACTER_SET, LEVEL) or tag < "0008" or (is_creator(int(tag, 16)) and text):
            continue
        if "BulkDataURI" in attribute:
            raise BadCall("The key {tag} is too long, or has more than one item.", tag=tag)
        name = tag
        if creator := is_private(tag) and text_of(data_set, f"{tag[:4]}00{tag[4:6]}"):
            name = f"private{len(keys.private)}"
            keys.private[name] = Key(f"{tag[:4]}00{tag[6:]}", attribute["vr"], tag, creator)
        items = [item for item in attribute.get("Value", ()) if item] if attribute["vr"] == "SQ" else []
        if len([item for item in items if any("Value" in inner for inner in item.values())]) > 1:
            raise BadCall("The key {tag} is too long, or has more than one item.", tag=tag)
        before = len(keys.match)
        for item in sorted(items, key=lambda item: any("Value" in inner for inner in item.values())):
            _add(keys, item, f"{path}{name}.")
        if len(keys.match) == before:
            keys.match[path + name] = "" if tag in _ZERO_IS_EMPTY and not text.strip("0.") else text
