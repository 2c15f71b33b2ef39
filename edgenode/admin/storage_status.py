"""Describes a node's storage back end and its health, for `status`."""

from edgenode.archive.local_node import LocalNode
from edgenode.model.canonical import Json
from edgenode.storage.backend import spool_of


def storage_status(local: LocalNode) -> Json:
    spool = spool_of(local.archive.stores)
    if not spool:
        return {"backend": "embedded"}
    from edgenode.admin import mirrors

    documents, objects = spool.backlog()
    return {
        "backend": "couchdb",
        "couchdb": spool.address.server,
        "databases": spool.address.databases,
        "spool": {"documents": documents, "objects": objects},
        "mirrors": mirrors.states(local),
    }


def storage_lines(status: Json) -> list[str]:
    if status["backend"] == "embedded":
        return ["Storage: embedded"]
    waiting = "{documents} documents and {objects} objects wait in the spool".format(**status["spool"])
    lines = [f"Storage: CouchDB at {status['couchdb']}; {waiting}"]
    for mirror in status["mirrors"]:
        line = "Mirror {name}: {state}, {pending} changes pending, {doc_write_failures} refused. {problem}"
        lines.append(line.format(**mirror).rstrip())
    return lines
