"""Turns a resend that changes the patient or the referral into a correction of the whole study.

A modality may resend only some images, and a resend takes time. The correction gives all of them the new
details at once, at every node, and a person can undo it like any other.
"""

import secrets
from collections.abc import Sequence

from edgenode.archive.archive import Archive
from edgenode.index.queries.instances import Instance
from edgenode.model import canonical
from edgenode.model.documents import Document, origin_of
from edgenode.model.message import N_
from edgenode.model.study import CORRECTABLE, study_attributes

REASON = N_("The device sent the same images again with other details.")


def corrections(archive: Archive, new: Document, versions: Sequence[Instance]) -> list[Document]:
    """The correction, if any, that must be stored with a new instance.

    `versions` have its SOP Instance UID.
    """
    served = [one.document for one in versions if not one.replaced and origin_of(one.document) == new.origin]
    study = archive.study(new.study) if served and not archive.anonymous else None
    if not study or study.site != archive.origin:
        return []
    after = study_attributes(new.body["header"])
    for earlier in archive.catalog.get(served):
        before = study_attributes(earlier.body["header"])
        # In a study with two patients, the other one's details must not spread to the listed one's images.
        if before.get("PatientID") not in (
            study.original.get("PatientID"),
            study.attributes.get("PatientID"),
        ):
            continue
        changes = {
            keyword: after[keyword]
            for keyword in CORRECTABLE
            if after.get(keyword) not in (None, before.get(keyword), study.attributes.get(keyword))
        }
        if changes:
            fields = {
                "changes": changes,
                "was": {keyword: study.attributes.get(keyword, "") for keyword in changes},
                "after": [one.id for one in archive.index.documents.edits("correction", study.key)],
                "action": secrets.token_hex(5),
                "author": new.body["source"].get("aet") or new.body["source"].get("via", ""),
                "reason": REASON,
                "resend": True,
            }
            return [archive.compose("correction", study.key, canonical.clean(fields))]
    return []
