"""Finds the study that a command names."""

from edgenode.archive.archive import Archive
from edgenode.index.studies import Study
from edgenode.model.errors import BadCall, NotFound


def named_study(archive: Archive, name: str) -> Study:
    """Finds a study by its Study Instance UID, or by SITE:UID if several sites have used that UID."""
    archive.try_catch_up_index()
    name = name.strip()
    found = archive.studies_with_uid(name) or list(filter(None, [archive.study(name)]))
    if not found:
        raise NotFound(f"This node knows no study {name!r}. Look its UID up with `edgenode search`.")
    if len(found) > 1:
        keys = ", ".join(study.key for study in found)
        raise BadCall(f"Several sites have a study with that UID. Name one of these: {keys}.")
    return found[0]
