"""The C-FIND SCP, for the Query/Retrieve models."""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from edgenode.archive.find import Query, scan
from edgenode.dimse import classes
from edgenode.dimse.commands import Status
from edgenode.dimse.datasets import CHARACTER_SET, encoder
from edgenode.dimse.query_keys import LEVEL, QueryKeys, read_keys
from edgenode.dimse.session import Session
from edgenode.dimse.wire import DimseMessage
from edgenode.index.search.keys import is_private
from edgenode.index.search.levels import Level
from edgenode.model.attributes import PATIENT_ID, SERIES_UID, SOP_UID, STUDY_UID, text_of
from edgenode.model.canonical import Json
from edgenode.model.errors import BadCall, EdgenodeError
from edgenode.settings.dicom import DicomSettings

RETRIEVE_AE_TITLE = "00080054"
UNIQUE_KEYS = {"PATIENT": PATIENT_ID, "STUDY": STUDY_UID, "SERIES": SERIES_UID, "IMAGE": SOP_UID}
_LEVELS: dict[str, Level] = {"PATIENT": "patient", "STUDY": "study", "SERIES": "series", "IMAGE": "instance"}
# Answers leave in growing groups: the first at once, and the later ones with few system calls.
_ANSWERS_AT_ONCE = 64


def find(session: Session, request: DimseMessage) -> None:
    archive, identifier = session.local.archive, session.association.read_data_set(request, session.charset)
    level, keys = level_of(session, request, identifier), read_keys(identifier)
    is_study_root = session.association.contexts[request.context].sop_class in classes.STUDY_ROOT
    query = Query(_LEVELS[level], private=keys.private, root="study" if is_study_root else "patient")
    # A private key that no stored instance has is one of the vendor's own options, and not a filter.
    keys.ignore(
        name
        for name in keys.filtering()
        if (name in keys.private or is_private(name))
        and not list(scan(archive, replace(query, search=f"{name}=*", limit=1)))
    )
    ours = {
        LEVEL: {"vr": "CS", "Value": [level]},
        RETRIEVE_AE_TITLE: {"vr": "AE", "Value": [session.local.config.get(DicomSettings).aet]},
    }
    session.audit("search", detail=f"C-FIND {level}")

    def finds(names: Collection[str]) -> bool:
        return bool(
            list(scan(archive, replace(query, match={name: keys.match[name] for name in names}, limit=1)))
        )

    hits = scan(archive, replace(query, match=keys.match))
    count = answer(session, request, identifier, keys, (hit.attributes for hit in hits), ours)
    record_query(session, level, keys, count, finds)


def answer(
    session: Session,
    request: DimseMessage,
    identifier: Json,
    keys: QueryKeys,
    matches: Iterable[Json],
    added: Json,
) -> int:
    """Sends each match, in the caller's character set where it fits, until it cancels. Returns how many."""
    association = session.association
    charsets = text_of(identifier, CHARACTER_SET), session.charset
    waiting = map(encoder(association.contexts[request.context].syntax, charsets, added), matches)
    size, count = 1, 0
    while some := list(islice(waiting, size)):
        count += len(some)
        if association.is_cancelled(request):
            association.respond(request, Status.CANCELLED)
            return count
        association.respond_pending(
            request, some, Status.PENDING_KEYS_IGNORED if keys.ignored else Status.PENDING
        )
        size = min(2 * size, _ANSWERS_AT_ONCE)
    association.respond(request, Status.SUCCESS)
    return count


def record_query(
    session: Session, level: str, keys: QueryKeys, count: int, finds: Callable[[Collection[str]], bool]
) -> None:
    """Puts an answered query in the log of devices. If it found nothing, works out which key is to blame."""
    query = session.association.wire.call.query = keys.for_log(level)
    query.answers = count
    if not count:
        with suppress(EdgenodeError):  # the request has had its final response
            query.why_empty = keys.why_empty(finds)
        session.save_call()


def level_of(session: Session, request: DimseMessage, identifier: Json) -> str:
    model = session.association.contexts[request.context].sop_class
    levels = list(UNIQUE_KEYS)[model in classes.STUDY_ROOT :]
    level = text_of(identifier, LEVEL).upper().replace("INSTANCE", "IMAGE")
    if level not in levels:
        raise BadCall("Query/Retrieve Level must be one of {names}.", names=", ".join(levels))
    return level
