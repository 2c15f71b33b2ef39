"""Stores photos, clips and PDF documents in a study: a new one, an ordered one, or one that has images."""

import hashlib
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO

from edgenode.archive import ingest
from edgenode.archive.archive import Archive
from edgenode.clinical import order_matching, orders
from edgenode.clinical.common import get_editable_study
from edgenode.dicom import building, streams
from edgenode.dicom.capture.content import Kind
from edgenode.model.documents import study_key, uid_of
from edgenode.model.errors import BadCall, NotFound
from edgenode.model.study import CORRECTABLE

TYPED = CORRECTABLE
"""What a person may type about a new study, by keyword."""
VIA = "capture"
# Decoding a photo takes much memory, and two at once would also get the same number.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Destination:
    """The study that pictures go into."""

    study: str
    attributes: Mapping[str, str]
    modality: str = ""


def new_study(archive: Archive, typed: Mapping[str, str], batch: str, modality: str = "") -> Destination:
    """A study of this site. The same `batch` and patient give the same one, so a repeat makes no second."""
    attributes = {
        keyword: orders.checked_value(orders.DESCRIPTION if keyword == "StudyDescription" else keyword, text)
        for keyword in TYPED
        if (text := typed.get(keyword, "").strip())
    }
    if not (attributes.get("PatientName", "").strip("^ ") and attributes.get("PatientID")):
        raise BadCall("Photos and clips need the patient's name and ID.")
    uid = building.new_uid(archive.origin, batch, attributes["PatientID"], attributes["PatientName"])
    return Destination(study_key(archive.origin, uid), attributes, orders.checked_value("Modality", modality))


def known_study(archive: Archive, key: str, modality: str = "") -> Destination:
    """A study that has images, or only an order."""
    study = get_editable_study(archive, key)
    order, modality = order_matching.order_of(archive, study), orders.checked_value("Modality", modality)
    if study.known:
        return Destination(key, study.attributes, modality or (order.attributes["Modality"] if order else ""))
    if not order or order.state == "cancelled":
        raise NotFound("This study was retracted, or its order was cancelled. Make a new one.")
    attributes = {**order.attributes, "StudyDescription": order.attributes.get(orders.DESCRIPTION, "")}
    return Destination(key, attributes, modality or attributes.get("Modality", ""))


def store(archive: Archive, stream: BinaryIO, kind: Kind, destination: Destination) -> tuple[str, bool]:
    """Stores one file. Returns its instance's digest, and whether the study had it already."""
    from edgenode.dicom.capture import instances  # Most nodes never need the image libraries.

    key, now = destination.study, datetime.now()
    sop_uid = building.new_uid(key, digest_of(stream))
    with _one_at_a_time:
        archive.try_catch_up_index()
        present, study = archive.index.instances.of_study(key), archive.study(key)
        if same := [one for one in present if one.sop_uid == sop_uid]:
            return same[0].digest, True
        began = {"StudyDate": f"{now:%Y%m%d}", "StudyTime": f"{now:%H%M%S}"}
        attributes = study.attributes if study and study.known else {**began, **destination.attributes}
        common = building.instance_in(uid_of(key), attributes, now) | building.data_set(
            SOPInstanceUID=sop_uid
        )
        made = instances.make(
            stream, kind, common, destination.modality or instances.CAMERA, len(present) + 1
        )
        with ingest.intake(archive, made.syntax, ingest.Source(via=VIA, study=key)) as incoming:
            for piece in made.pieces:
                incoming.write(piece)
            return incoming.finish().digest, False


def digest_of(stream: BinaryIO) -> str:
    stream.seek(0)
    digest = hashlib.sha256()
    while chunk := stream.read(streams.CHUNK_BYTES):
        digest.update(chunk)
    return digest.hexdigest()
