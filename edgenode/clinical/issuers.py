"""Gives outgoing files an Issuer of Patient ID, so that a workstation keeps two clinics' patient 7 apart."""

from collections.abc import Sequence

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance

_KEYWORD = "IssuerOfPatientID"


def with_issuer(archive: Archive, instances: Sequence[Instance]) -> list[Instance]:
    """The same instances, to be sent with their study's issuer, or with its site's name if it has none."""
    studies = archive.index.studies.with_keys(list({instance.study for instance in instances}))
    issuers = {study.key: study.attributes.get(_KEYWORD) or study.site for study in studies}
    return [
        msgspec.structs.replace(one, corrections={**one.corrections, _KEYWORD: issuers[one.study]})
        for one in instances
        if one.study in issuers
    ]
