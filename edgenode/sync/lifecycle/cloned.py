"""The two remedies for a clone of a node's disk: make it a new site, or let it take over from the
original.
"""

import re
from pathlib import Path

from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import Claim, ObjectClass, ObjectState
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall
from edgenode.model.message import message
from edgenode.model.plan import Plan
from edgenode.runtime import runs
from edgenode.storage.durable import write_file
from edgenode.sync.trust import peers

REQUEST_FILE = "new-site-name"
"""While this file is in a node's folder, `node/new_site.py` has yet to finish."""


def unsent(local: LocalNode) -> dict[str, int]:
    """By study, how many objects are here that no parent has confirmed."""
    index = local.archive.index
    index.catch_up()
    above, found = peers.nodes_above(local), {}
    for key in index.studies.all_keys():
        claims = index.cache.claims_of(key, above)
        here = [one for one in index.objects.of_study(key) if one.held and one.state == ObjectState.LIVE]
        images = [one for one in here if one.object_class != ObjectClass.PREVIEW]
        if count := sum(set(claims.get(one.digest, {}).values()) <= {Claim.LOST} for one in images):
            found[key] = count
    return found


def plan_new_site(local: LocalNode) -> Plan:
    kept = unsent(local)
    return Plan(
        [
            message("This node gets a new name and new keys. It then needs an invitation from its hub."),
            message(
                "It keeps its settings, devices and administrators, and stores its images on its own disk."
            ),
            message(
                "Its links, other accounts, research projects and audit trail are deleted here, and so are "
                "the "
                "studies that the hub has. The original {name} keeps its own.",
                name=local.name,
            ),
            message(
                "Studies that no hub has confirmed, and that become the new site's: {count}.", count=len(kept)
            ),
        ],
        kept,
    )


def request_new_site(local: LocalNode, name: str) -> None:
    """Asks for the change. A running node then restarts to make it."""
    if not re.fullmatch(NODE_NAME, name):
        raise BadCall("A node's name has up to 63 letters, digits, '.', '_' and '-'.")
    if (
        name == local.name
        or name in peers.nodes_above(local)
        or local.archive.index.studies.mentions_node(name)
    ):
        raise BadCall("The name {name} belongs to another node of this network.", name=name)
    write_file(local.folder / REQUEST_FILE, name.encode())
    local.wakeup.notify()


def is_requested(folder: Path) -> bool:
    return (folder / REQUEST_FILE).exists()


def plan_takeover(local: LocalNode) -> Plan:
    return Plan(
        [
            message(
                "This computer becomes {name} for its hubs, and any other copy is stopped.", name=local.name
            ),
            message(
                "It receives all of {name}'s studies, also those that the other copy has sent.",
                name=local.name,
            ),
        ]
    )


def take_over(local: LocalNode) -> None:
    local.incarnations.end_all()
    runs.take_over(local.private)
    local.wakeup.notify()
