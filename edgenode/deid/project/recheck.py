"""Applies today's checks to the copies that an earlier release made.

A copy that fails stays where it is. It is flagged for review and raises an alarm, until a person decides.
"""

from edgenode.archive import retrieve
from edgenode.archive.local_node import LocalNode
from edgenode.deid import instance
from edgenode.deid.attributes import identity_check
from edgenode.deid.attributes.cleaning import plan_for
from edgenode.deid.attributes.elements import walk
from edgenode.deid.attributes.words import GAP, has_finding
from edgenode.deid.instance import Recipe, Source
from edgenode.deid.pixels import masking, models, triage
from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.project.ledger import CHECKS_VERSION, State
from edgenode.deid.project.projects import Project
from edgenode.deid.project.tables import locked, private
from edgenode.deid.withheld import Withheld
from edgenode.model.errors import BadDicom, Corrupt, NotFound, NotHeld
from edgenode.model.message import N_, NO_MESSAGE, Message, message
from edgenode.storage.sqlite import Row

GAP_IN_FINDING = N_("Words were cut from a finding, which may have changed its meaning")
_DUE = f"project = ? AND state = '{State.RELEASED}' AND checked < {CHECKS_VERSION}"


def step(local: LocalNode, name: str) -> bool:
    """Checks one copy again. Returns False when none is due, or none can be checked."""
    with locked(local, name):
        item = models.available() and private(local).one(f"SELECT * FROM project_items WHERE {_DUE}", (name,))
        if item:
            reason = _fault(local, projects.get(local, name), item)
            private(local).execute(
                "UPDATE project_items SET checked = ?1, reason = ?2, reviewable = ?2 != '' WHERE id = ?3",
                (CHECKS_VERSION, (reason and ledger.save_reason(local, reason)) or "", item["id"]),
            )
    if not item or reason:
        update_alarms(local, name)
    return bool(item)


def finish(local: LocalNode, name: str) -> None:
    while step(local, name):
        pass


def update_alarms(local: LocalNode, name: str) -> None:
    """Raises or clears the alarms about flagged copies, and about copies that cannot be checked."""
    flagged, due = (
        private(local).rows(f"SELECT count(*) FROM project_items WHERE {where}", (name,))[0][0]
        for where in (f"project = ? AND {ledger.FLAGGED}", _DUE)
    )
    alarms = {
        "research-flagged": flagged
        and message(
            "Project {name}: copies that were released earlier fail today's checks: {count}. "
            "Recipients still have them. Review them under Research, or with `edgenode project review`.",
            name=name,
            count=flagged,
        ),
        "research-unchecked": due
        and not models.available()
        and message(
            "Project {name}: copies that were released earlier cannot be checked again: {count}. "
            "Install the ocr extra.",
            name=name,
            count=due,
        ),
    }
    for kind, text in alarms.items():
        if isinstance(text, Message):
            local.alarms.set(f"{kind}:{name}", text)
        else:
            local.alarms.clear(f"{kind}:{name}")


def _fault(local: LocalNode, project: Project, item: Row) -> Message:
    """Returns why a copy would not be released today. Only the source's header is needed, not its bytes."""
    archive, study = local.archive_for(project.name), local.archive.study(item["study"])
    if not study:
        return NO_MESSAGE
    sql = "SELECT 1 FROM project_reviews WHERE project = ? AND digest = ?"
    approved = private(local).one(sql, (project.name, item["digest"])) is not None
    recipe = Recipe(
        project.profile, project.key, study.site, approved=approved, markers=project.policy.markers
    )
    trees = [instance.tree_of(values) for values in (study.original, study.corrections)]
    identity = identity_check.identity_of(trees, plan_for(project.profile).keeps, "")
    try:
        stored = retrieve.by_digest(archive, item["copy_study"], item["copy"])
        with archive.open_object(stored.study, stored.digest) as stream:
            copy = Source(stream, stored.syntax)
            _check_attributes(copy, identity)
            if project.profile.exclude_heads and not approved:
                _check_head(local, item)
            if copy.image and _has_unsafe_text(copy, recipe, identity):
                raise Withheld(triage.TEXT)
    except Withheld as withheld:
        return withheld.message
    except (BadDicom, Corrupt, NotFound, NotHeld):
        return message("The copy could not be checked again")
    return NO_MESSAGE


def _check_attributes(copy: Source, identity: identity_check.Identity) -> None:
    cleaned = {tag: value for tag, value in copy.tree.items() if tag not in instance.ADDED}
    identity_check.check(cleaned, identity, original_uids=False)
    if any(GAP in value.text and has_finding(value.text) for _, value, _ in walk(cleaned)):
        raise Withheld(GAP_IN_FINDING)


def _check_head(local: LocalNode, item: Row) -> None:
    """This needs the source, since a copy has lost the words that tell."""
    with copier.opened(local, item["study"], item["digest"]) as source:
        if copier.shows_head(local, item["study"], source):
            raise Withheld(triage.HEAD)


def _has_unsafe_text(copy: Source, recipe: Recipe, identity: identity_check.Identity) -> bool:
    image = copy.image
    if not image or triage.is_computed(copy.tree) or not masking.can_show_text(image):
        return False
    if recipe.approved:
        return masking.shows_identity(image, (), identity)
    findings = masking.search(image, copy.tree, (), identity, recipe.markers, banners=False)
    return bool(findings.masks or findings.doubts)
