"""Copies studies from another archive. It asks only for what this node lacks, and so can resume anywhere."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import NamedTuple

from edgenode.archive.local_node import LocalNode
from edgenode.dimse import commands, datasets, qr_scu, services
from edgenode.dimse.association import Association
from edgenode.dimse.commands import Status
from edgenode.dimse.negotiation import Proposal, associate
from edgenode.dimse.session import Session
from edgenode.dimse.wire import AssociationError, DimseMessage
from edgenode.model.canonical import Json
from edgenode.model.errors import Refused
from edgenode.runtime.devices import Device
from edgenode.settings.dicom import DicomSettings

_MIGRATIONS = (
    "CREATE TABLE pulled (aet TEXT, study_uid TEXT, instances INTEGER, PRIMARY KEY (aet, study_uid));",
)
_UIDS_PER_REQUEST = 200


class Answers(NamedTuple):
    """The answers to one C-FIND."""

    items: list[Json]
    problem: str
    """Why the archive did not finish, if it did not."""


@dataclass
class Pulled:
    """The result of pulling one study."""

    fetched: int = 0
    present: int = 0
    missing: list[str] = field(default_factory=list)
    problem: str = ""


def list_studies(
    local: LocalNode, device: Device, match: Mapping[str, str]
) -> tuple[dict[str, int], list[str]]:
    """Each matching study's UID, newest first, with its number of instances or 0; and what went unlisted.

    Archives cut a long answer short, some without a word. An answer that is shorter than another was not
    cut, so the range of dates is divided until that holds for every part.
    """
    keys = {"StudyInstanceUID": "", "StudyDate": "", "NumberOfStudyRelatedInstances": "", **match}
    found: dict[str, Json] = {}
    ranges, longest = [keys["StudyDate"]], 0
    undivided: list[tuple[str, Answers]] = []
    with associate(local, device, qr_scu.FINDING) as association:
        while ranges:
            dates = ranges.pop()
            answers = _find(association, "STUDY", keys | {"StudyDate": dates})
            if answers.problem and not answers.items:
                raise Refused(
                    "{problem} Narrow it with --match, and check that it may query.", problem=answers.problem
                )
            found |= {datasets.text(study, "StudyInstanceUID"): study for study in answers.items}
            if answers.problem or len(answers.items) >= longest:
                longest = max(longest, len(answers.items))
                ranges += (parts := _divided(dates, answers.items))
                undivided += [] if parts else [(dates, answers)]
    warnings = [
        f"{device.aet} lists only some studies of {dates or 'any date'}. Pull the rest with --match."
        for dates, answers in undivided
        if answers.problem or len(answers.items) == longest < len(found)
    ]
    newest_first = sorted(filter(None, found), key=lambda uid: datasets.text(found[uid], "StudyDate"))[::-1]
    counts = {uid: datasets.text(found[uid], "NumberOfStudyRelatedInstances") for uid in newest_first}
    return {uid: int(count) if count.isdecimal() else 0 for uid, count in counts.items()}, warnings


def pull_study(local: LocalNode, device: Device, study_uid: str, count: int, *, by_get: bool) -> Pulled:
    """Fetches what is missing of a study. An instance counts once this node lists it, whatever the status."""
    local.private.ensure("pulled", _MIGRATIONS)
    before, mark = _known(local, study_uid), (device.aet, study_uid, count)
    sql = "SELECT 1 FROM pulled WHERE aet = ? AND study_uid = ? AND instances = ?"
    if 0 < count <= len(before) and local.private.one(sql, mark):
        return Pulled(present=count)
    series, is_whole = _list_instances(local, device, study_uid)
    listed = {sop_uid: sop_class for instances in series.values() for sop_uid, sop_class in instances.items()}
    is_whole = is_whole and len(listed) >= count
    problem, sop_classes = "", set(listed.values()) | (set() if is_whole else {""})
    for storage in qr_scu.storage_proposals(sop_classes) if by_get else [None]:
        # Without a whole listing, only a request for the whole study is sure to bring everything.
        requests = (
            _requests(series, _known(local, study_uid)) if is_whole else [{"QueryRetrieveLevel": "STUDY"}]
        )
        problem = ""
        for keys in requests:
            try:
                identifier = datasets.build(StudyInstanceUID=study_uid, **keys)
                problem = _retrieve(local, device, identifier, storage) or problem
            except AssociationError as error:
                problem = str(error)
        if not problem or 0 < count <= len(_known(local, study_uid) - (before - listed.keys())):
            problem = ""
            break
    after = _known(local, study_uid)
    pulled = Pulled(len(after - before), len(before), sorted(listed.keys() - after))
    if pulled.missing or len(after) < count or (problem and not is_whole):
        pulled.problem = problem or f"{device.aet} did not send all of its instances to this node."
    else:
        local.private.execute("REPLACE INTO pulled VALUES (?, ?, ?)", mark)
    return pulled


def _requests(series: Mapping[str, Collection[str]], known: set[str]) -> Iterator[dict[str, str]]:
    for series_uid, instances in series.items():
        lacking = [sop_uid for sop_uid in instances if sop_uid not in known]
        if len(lacking) == len(instances):
            yield {"QueryRetrieveLevel": "SERIES", "SeriesInstanceUID": series_uid}
            continue
        for start in range(0, len(lacking), _UIDS_PER_REQUEST):
            some = "\\".join(lacking[start : start + _UIDS_PER_REQUEST])
            yield {"QueryRetrieveLevel": "IMAGE", "SeriesInstanceUID": series_uid, "SOPInstanceUID": some}


def _divided(dates: str, answers: Sequence[Json]) -> list[str]:
    """The days before, of and after the median answer; nothing if the range cannot be divided."""
    first, dash, last = dates.partition("-")
    days = sorted(filter(None, (_day(datasets.text(answer, "StudyDate")) for answer in answers)))
    start, end = _day(first) or date(1800, 1, 1), _day(last) or date(9998, 12, 31)
    if len(days) < 2 or (first and not dash) or start >= end:
        return []
    middle = min(max(days[len(days) // 2], start), end)
    one = timedelta(days=1)
    parts = ((start, middle - one), (middle, middle), (middle + one, end))
    return [f"{a:%Y%m%d}-{b:%Y%m%d}" for a, b in parts if a <= b]


def _day(text: str) -> date | None:
    try:
        return date.fromisoformat(text)
    except ValueError:
        return None


def _list_instances(
    local: LocalNode, device: Device, study_uid: str
) -> tuple[dict[str, dict[str, str]], bool]:
    """The SOP class of each instance, by series, and whether the archive finished each answer."""
    series: dict[str, dict[str, str]] = {}
    with associate(local, device, qr_scu.FINDING) as association:
        answers = _find(association, "SERIES", {"StudyInstanceUID": study_uid, "SeriesInstanceUID": ""})
        is_whole = bool(answers.items) and not answers.problem
        for series_uid in (datasets.text(answer, "SeriesInstanceUID") for answer in answers.items):
            keys = {"StudyInstanceUID": study_uid, "SeriesInstanceUID": series_uid}
            images = _find(association, "IMAGE", keys | {"SOPInstanceUID": "", "SOPClassUID": ""})
            is_whole = is_whole and bool(images.items) and not images.problem
            series[series_uid] = {
                datasets.text(item, "SOPInstanceUID"): datasets.text(item, "SOPClassUID")
                for item in images.items
            }
    return series, is_whole


def _find(association: Association, level: str, keys: Mapping[str, str]) -> Answers:
    items: list[Json] = []
    try:
        items.extend(qr_scu.find(association, level, keys))
    except qr_scu.IncompleteQuery as error:
        return Answers(items, str(error))
    return Answers(items, "")


def _retrieve(local: LocalNode, device: Device, identifier: Json, storage: Sequence[Proposal] | None) -> str:
    """Runs one C-GET, or with no `storage` a C-MOVE, and returns what went wrong, if anything."""

    def store(association: Association, request: DimseMessage) -> None:
        services.serve(Session(local, association, device.host), request)

    own_aet = local.config.get(DicomSettings).aet
    if storage is not None:
        response = qr_scu.get(local, device, identifier, storage, store)
    else:
        response = qr_scu.move(local, device, identifier, own_aet)
        if response["Status"] == Status.UNKNOWN_DESTINATION:
            raise Refused(
                "{aet} does not know this node. Register {own_aet} there, or pass --get.",
                aet=device.aet,
                own_aet=own_aet,
            )
    return f"{device.aet} answered {commands.describe(response)}." if response["Status"] else ""


def _known(local: LocalNode, study_uid: str) -> set[str]:
    local.archive.try_catch_up_index()
    return local.archive.index.instances.sop_uids(study_uid)
