"""Picks the return keys of a query out of a data set."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from edgenode.index.keys import NO_NAMES, Key, Path, PrivateNames, parse_path
from edgenode.index.matching import Condition, all_of, conditions_of, items_of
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
