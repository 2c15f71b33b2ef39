"""Raises an alarm for each stored filter that does not mean what it seems to.

Release 0.1.0 stored filters without checking their values. Such a filter is never widened in silence: it
passes only what both of its readings pass, until someone sets it again.
"""

from collections.abc import Iterator

from edgenode.archive.local_node import LocalNode
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.errors import BadConfig
from edgenode.model.message import Message, message
from edgenode.model.scope import checked_scope
from edgenode.settings.urgent import UrgentSettings
from edgenode.sync.trust import invitations, peers

_KIND = "filter"


def review(local: LocalNode) -> None:
    """Brings the alarms up to date."""
    problems = {
        f"{_KIND}:{name}": problem
        for name, selector, command in _filters(local)
        if selector and (problem := _problem(name, selector, command))
    }
    for key, problem in problems.items():
        local.alarms.set(key, problem)
    for key in _raised(local) - problems.keys():
        local.alarms.clear(key)
    local.status_store.publish(_KIND, {"reviewed": True})


def review_if_due(local: LocalNode) -> None:
    """For a command that must be quick: reviews only a folder that never was, or that has such an alarm."""
    if _raised(local) or not local.status_store.read(_KIND):
        review(local)


def _raised(local: LocalNode) -> set[str]:
    return {alarm.key for alarm in local.alarms.all() if alarm.key.startswith(f"{_KIND}:")}


def _filters(local: LocalNode) -> Iterator[tuple[str, Json | None, str]]:
    """Each filter's owner, the filter, and the command that sets it."""
    from edgenode.admin import mirrors
    from edgenode.deid.project import projects
    from edgenode.dimse import forwarding

    for peer in peers.all_peers(local):
        if not peer.revoked:
            yield f"peer {peer.name}", peer.scope.filter, f"peer scope {peer.name}"
    for name, scope in invitations.invited(local).items():
        yield f"invite {name}", scope.filter, f"invite {name}"
    for project in projects.listing(local):
        yield f"project {project.name}", project.selector, f"project set {project.name}"
    for rule in forwarding.rules(local):
        again = f"forward remove {rule.name}; edgenode forward add {rule.name} {rule.aet}"
        yield f"forward {rule.name}", rule.selector, again
    for name, selector in mirrors.filters(local).items():
        yield f"mirror {name}", selector, "mirror add URL"
    yield "urgent.selector", local.config.get(UrgentSettings).selector, ""


def _problem(name: str, selector: Json, command: str) -> Message | None:
    try:
        meant = checked_scope(selector)
    except BadConfig as error:
        return message(
            "The filter of {name} may pass the wrong studies. {why} Then set it again.", name=name, why=error
        )
    if meant is selector or not command:
        return None
    return message(
        "The filter of {name} has passed the wrong studies, and may now pass too few. Save {spelling} "
        "in a file, and run `edgenode {command} --filter FILE`.",
        name=name,
        spelling=canonical.encode(meant).decode(),
        command=command,
    )
