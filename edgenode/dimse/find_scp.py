"""The C-FIND SCP, for the Query/Retrieve models."""

from collections.abc import Iterable, Iterator
from itertools import islice

from edgenode.archive.find import Query, scan
from edgenode.dimse import classes
from edgenode.dimse.commands import Status
from edgenode.dimse.datasets import CHARACTER_SET, encoder
from edgenode.dimse.session import Session
from edgenode.dimse.wire import DimseMessage
from edgenode.index.search.levels import Level
from edgenode.model.attributes import PATIENT_ID, SERIES_UID, SOP_UID, STUDY_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall
from edgenode.settings.dicom import DicomSettings

LEVEL, RETRIEVE_AE_TITLE = "00080052", "00080054"
UNIQUE_KEYS = {"PATIENT": PATIENT_ID, "STUDY": STUDY_UID, "SERIES": SERIES_UID, "IMAGE": SOP_UID}
_LEVELS: dict[str, Level] = {"PATIENT": "patient", "STUDY": "study", "SERIES": "series", "IMAGE": "instance"}
# Answers leave in growing groups: the first at once, and the later ones with few system calls.
_ANSWERS_AT_ONCE = 64


def find(session: Session, request: DimseMessage) -> None:
    identifier = session.association.read_data_set(request, session.charset)
    level = level_of(session, request, identifier)
    keys = matching_keys(identifier)
    ours = {
        LEVEL: {"vr": "CS", "Value": [level]},
        RETRIEVE_AE_TITLE: {"vr": "AE", "Value": [session.local.config.get(DicomSettings).aet]},
    }
    session.audit("search", detail=f"C-FIND {level}")
    root: Level = (
        "study"
        if session.association.contexts[request.context].sop_class in classes.STUDY_ROOT
        else "patient"
    )
    hits = scan(session.local.archive, Query(level=_LEVELS[level], match=keys, root=root))
    answer(session, request, identifier, (hit.attributes for hit in hits), ours)


def answer(
    session: Session, request: DimseMessage, identifier: Json, matches: Iterable[Json], added: Json
) -> None:
    """Sends each match, in the caller's own character set where it fits, until the caller cancels."""
    association = session.association
    charset = text_of(identifier, CHARACTER_SET) or session.charset
    waiting = map(encoder(association.contexts[request.context].syntax, charset, added), matches)
    size = 1
    while some := list(islice(waiting, size)):
        if association.is_cancelled(request):
            association.respond(request, Status.CANCELLED)
            return
        association.respond_pending(request, some)
        size = min(2 * size, _ANSWERS_AT_ONCE)
    association.respond(request, Status.SUCCESS)


def level_of(session: Session, request: DimseMessage, identifier: Json) -> str:
    model = session.association.contexts[request.context].sop_class
    levels = list(UNIQUE_KEYS)[model in classes.STUDY_ROOT :]
    level = text_of(identifier, LEVEL).upper()
    if level not in levels:
        raise BadCall("Query/Retrieve Level must be one of {names}.", names=", ".join(levels))
    return level


def matching_keys(identifier: Json) -> dict[str, str]:
    """The identifier as `Query.match` takes it."""
    return dict(_keys(identifier, ""))


def _keys(data_set: Json, path: str) -> Iterator[tuple[str, str]]:
    for tag, attribute in data_set.items():
        items = attribute.get("Value", []) if attribute["vr"] == "SQ" else []
        if len(items) > 1 or "BulkDataURI" in attribute:
            raise BadCall("The key {tag} is too long, or has more than one item.", tag=tag)
        if items and items[0]:
            yield from _keys(items[0], f"{path}{tag}.")
        elif tag not in (CHARACTER_SET, LEVEL):
            yield path + tag, "" if items else text_of(data_set, tag)
