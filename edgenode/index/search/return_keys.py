"""Picks the return keys of a query out of a data set."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from edgenode.index.search import values
from edgenode.index.search.keys import NO_NAMES, Key, Path, PrivateNames, parse_path
from edgenode.index.search.matching import Condition, all_of, attributes_at, conditions_of, items_of
from edgenode.model.canonical import Json

Picker = Callable[[Json], Json]


def compile_return(
    match: Mapping[str, str], fields: Iterable[str] = (), private: PrivateNames = NO_NAMES
) -> Picker:
    """Gives the keys of `match` and `fields`, in tag order. Of a sequence, only the items that match."""
    return picker([parse_path(name, private) for name in (*match, *fields)], conditions_of(match, private))


def picker(paths: Sequence[Path], conditions: Sequence[Condition], depth: int = 0) -> Picker:
    keys = sorted({path[depth] for path in paths})
    empty = {key.tag: {"vr": key.vr} for key in keys if not key.creator}
    named = [key for key in keys if key.creator]
    sequences = {
        key: _item_picker(key, paths, conditions, depth)
        for key in {path[depth] for path in paths if len(path) > depth + 1}
    }

    def pick(item: Json) -> Json:
        result = {tag: item.get(tag, absent) for tag, absent in empty.items()}
        for key in named:
            if (tag := key.tag_in(item)) in item:
                creator = f"{tag[:4]}00{tag[4:6]}"
                result |= {creator: item[creator], tag: item[tag]}
        for key, pick_items in sequences.items():
            if tag := key.tag_in(item):
                result[tag] = pick_items(item)
        return dict(sorted(result.items())) if named else result

    return pick


def _item_picker(key: Key, paths: Sequence[Path], conditions: Sequence[Condition], depth: int) -> Picker:
    below = [path for path in paths if path[depth] == key]
    inner = [c for c in conditions if len(c.path) > depth + 1 and c.path[depth] == key]
    matches = all_of(inner, depth + 1)
    whole = any(len(path) == depth + 1 for path in below)
    pick: Picker = dict if whole else picker(below, inner, depth + 1)

    def pick_items(item: Json) -> Json:
        items = [pick(found) for found in items_of(item, key) if matches(found)]
        return {"vr": "SQ", "Value": items} if items else {"vr": "SQ"}

    return pick_items


def found_inside(header: Json, key: Key) -> Json:
    """An attribute that stands only inside sequences, with its distinct values from there."""
    if len(header.get(key.tag_in(header), ())) > 1 or key.vr == "SQ":
        return {}
    found = [values.values(attribute, key.vr) for attribute in attributes_at(header, (key,), True)]
    distinct = {str(value): value for vr, some in found if vr == found[0][0] != "SQ" for value in some}
    if not distinct:
        return {}
    attribute = {"vr": "LO" if found[0][0] == "UN" else found[0][0], "Value": list(distinct.values())}
    if not key.creator:
        return {key.tag: attribute}
    # A private attribute needs a block at this level, and the last one is hardly ever taken.
    group, element = key.tag[:4], key.tag[6:]
    tag = key.tag_in(header) or f"{group}FF{element}"
    return {f"{group}00{tag[4:6]}": {"vr": "LO", "Value": [key.creator]}, tag: attribute}
