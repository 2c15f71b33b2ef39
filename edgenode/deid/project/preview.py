"""Shows what a project would do to a study, attribute by attribute, and stores nothing."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pydicom.datadict import keyword_for_tag

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid.attributes.elements import Tree, Value
from edgenode.deid.instance import Recipe, Source, clean, deidentify
from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.project.projects import Project
from edgenode.deid.withheld import Withheld
from edgenode.dicom.scanner import tag_text
from edgenode.dicom.values import NUMBER_FORMATS, WORD_BYTES
from edgenode.index.studies import MIXED_PATIENTS, Study
from edgenode.model.errors import BadDicom, NotFound
from edgenode.model.message import NO_MESSAGE, Message, message
from edgenode.model.scope import compile_scope

_SHOWN_CHARS = 200
_NOT_COVERED = message("The project does not cover this study")


class Change(NamedTuple):
    """One attribute before and after. None means that it is absent."""

    attribute: str
    before: str | None
    after: str | None


@dataclass(frozen=True)
class Preview:
    study_uid: str
    rows: list[Change]
    withheld: Message
    """Why the sample would not be released, if it would not."""


def preview(local: LocalNode, name: str, study_uid: str | None = None, *, by: Actor) -> Preview:
    """Previews the first instance of the given study, or else of the newest study that the project covers."""
    project = projects.get(local, name)
    study, covered = _sample(local, project, study_uid)
    instances = retrieve.of_study(local.archive, study.key)
    digest = next((one for one in instances if one.held), instances[0]).digest
    projects.audited(local, by, "view", f"preview of project {name}", study.key)
    with copier.opened(local, study.key, digest) as source:
        recipe = copier.recipe_for(local, project, study, digest, source)
        after, withheld = _attempt(source, recipe) if recipe else ({}, message("It was refused in review"))
    if MIXED_PATIENTS in study.flags:
        withheld = Message(ledger.TWO_PATIENTS)
    old, new = dict(_flat(source.tree)), dict(_flat(after))
    rows = [Change(_name(path), old.get(path), new.get(path)) for path in sorted(old.keys() | new.keys())]
    return Preview(study.uid, rows, withheld if covered else _NOT_COVERED)


def _sample(local: LocalNode, project: Project, uid: str | None) -> tuple[Study, bool]:
    local.archive.try_catch_up_index()
    selects = compile_scope(project.selector)
    if uid:
        for study in local.archive.studies_with_uid(uid):
            if study.known:
                return study, ledger.covers(local, project, selects, study)
        raise NotFound("No study has the UID {uid}. Find it with `edgenode search`.", uid=repr(uid))
    for study in local.archive.index.studies.scan():
        if study.held and ledger.covers(local, project, selects, study):
            return study, True
    raise NotFound("Project {name} covers no study on this node yet. Check its filter.", name=project.name)


def _attempt(source: Source, recipe: Recipe) -> tuple[Tree, Message]:
    tree: Tree = {}
    try:
        tree, _ = clean(source, recipe)
        copy = deidentify(source, recipe)
        for _piece in copy.pieces:
            pass
    except (Withheld, BadDicom) as error:
        return tree, error.message
    return copy.tree, NO_MESSAGE


def _flat(tree: Tree, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], str]]:
    for tag, value in tree.items():
        yield (*path, tag), _shown(value)[:_SHOWN_CHARS]
        for number, item in enumerate(value.items):
            yield from _flat(item, (*path, tag, number))


def _name(path: tuple[int, ...]) -> str:
    """Formats a path in which tags and item numbers alternate."""
    return "".join(
        f"[{part + 1}]." if at % 2 else keyword_for_tag(part) or tag_text(part)
        for at, part in enumerate(path)
    )


def _shown(value: Value) -> str:
    if value.items:
        return f"({len(value.items)} item{'s' * (len(value.items) > 1)})"
    if value.vr in NUMBER_FORMATS and not len(value.data) % WORD_BYTES[value.vr]:
        numbers = struct.iter_unpack(f"<{NUMBER_FORMATS[value.vr]}", value.data[:256])
        return "\\".join(f"{number:.10g}" for (number,) in numbers)
    return f"({len(value.data)} bytes)" if value.data else value.text
