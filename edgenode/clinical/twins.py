"""Gives a report to every site that has the study, when one study has entered at several, as from a CD.

Each site's copy is a study of its own. Two are twins only if this node has the same image from both sites, so
a site that merely names another's UID gains nothing.
"""

from contextlib import suppress
from itertools import permutations

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical import retractions
from edgenode.clinical.common import Actor
from edgenode.index.holdings import ObjectState
from edgenode.index.studies import Study
from edgenode.model.documents import origin_of
from edgenode.model.errors import NotHeld
from edgenode.model.message import N_
from edgenode.model.retraction import REPORT_CLASSES, is_acquisition

_THIS_NODE = Actor("edgenode", "schedule")
_RETRACTED = N_("The report was retracted at the other site that has this study.")


def share_reports(local: LocalNode) -> None:
    """Acts on every study that has changed since the last call."""
    archive = local.archive
    while changed := archive.changed_studies(archive.index.cursor("twins")):
        for uid in {study.uid for study in changed if study.known}:
            if len(studies := archive.studies_with_uid(uid)) > 1:
                below = {site for rule in archive.index.feeds.rules().values() for site in rule.sites}
                ours = [study for study in studies if study.site in below or study.site == archive.origin]
                for source, target in permutations(ours, 2):
                    if _are_twins(archive, source, target):
                        _copy_reports(local, source, target)
        archive.index.set_cursor("twins", changed[-1].changed)


def _are_twins(archive: Archive, one: Study, other: Study) -> bool:
    """Whether both have an image in common: the same bytes, or for the same patient the same UID."""
    if one.attributes.get("PatientID") != other.attributes.get("PatientID"):
        return False
    by_uid = bool(one.attributes.get("PatientID")) and (
        one.attributes.get("PatientName") == other.attributes.get("PatientName")
    )

    def images(study: Study) -> set[str]:
        here = {row.digest for row in archive.index.objects.of_study(study.key) if row.held or row.evicted}
        instances = [each for each in archive.index.instances.of_study(study.key) if each.digest in here]
        own = [each for each in instances if origin_of(each.document) == study.site]
        return {each.sop_uid if by_uid else each.digest for each in own}

    return not images(one).isdisjoint(images(other))


def _copy_reports(local: LocalNode, source: Study, target: Study) -> None:
    archive = local.archive
    for instance in archive.index.instances.of_study(source.key):
        is_new = instance.sop_class.startswith(REPORT_CLASSES) and instance.held
        if not is_new or archive.index.objects.get(target.key, instance.digest):
            continue
        if not all(map(is_acquisition, archive.catalog.get([instance.document]))):
            with suppress(NotHeld), archive.open_object(source.key, instance.digest) as stream:
                ingest.store(archive, stream, instance.syntax, ingest.Source("report", study=target.key))
    # A site that retracts its whole copy of the study says nothing against the report.
    rows = archive.index.objects.of_study(source.key)
    retracted = {one.digest for one in rows if one.state != ObjectState.LIVE and not source.hidden_below}
    copies = [
        one.digest
        for one in archive.index.instances.of_study(target.key)
        if one.digest in retracted
        and one.sop_class.startswith(REPORT_CLASSES)
        and origin_of(one.document) != target.site
    ]
    if copies:
        retractions.retract(local, target.key, _THIS_NODE, _RETRACTED, copies)
    archive.try_catch_up_index()
