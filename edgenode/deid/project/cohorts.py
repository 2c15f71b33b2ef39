"""Counts the studies that a cohort would cover, for a coordinator who may not see them."""

from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from edgenode.archive.local_node import LocalNode
from edgenode.deid.attributes.words import vocabulary, words_of
from edgenode.deid.project import ledger, projects, subjects
from edgenode.deid.project.policy import Cohort
from edgenode.model.scope import compile_scope

FEW = 5
"""A count of fewer subjects than this is not told, since it could single somebody out."""


class Census(NamedTuple):
    """The size of a cohort, and the values among which the coordinator can choose."""

    studies: int
    subjects: int
    is_few: bool
    """There are some, but too few to tell. Both counts are then 0."""
    modalities: list[str]
    body_parts: list[str]
    sites: list[str]


def census(local: LocalNode, name: str, cohort: Cohort) -> Census:
    """Counts with the project's filter, enrolment and opt-outs applied."""
    ledger.catch_up(local, name)
    project = projects.get(local, name)
    project = replace(project, closed=False, policy=structs.replace(project.policy, cohort=cohort))
    selects = compile_scope(project.selector)
    modalities, parts, sites = set(cohort.modalities), set(cohort.body_parts), set(cohort.sites)
    studies, people = 0, set()
    for study in local.archive.index.studies.scan():
        if not (study.described and selects(study.facts)):
            continue
        modalities.update(ledger.modalities_of(study))
        sites.add(study.site)
        # Operators type in this field, so only known words are offered.
        part = study.attributes.get("BodyPartExamined", "").upper()
        if part.isalpha() and vocabulary().issuperset(words_of(part)):
            parts.add(part)
        if ledger.covers(local, project, selects, study):
            studies += 1
            people.add(subjects.subject_of(local, project, study))
    is_few = 0 < len(people) < FEW
    counts = (0, 0) if is_few else (studies, len(people))
    return Census(*counts, is_few, sorted(modalities), sorted(parts), sorted(sites))
