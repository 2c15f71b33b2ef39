"""Looks into a node's folder from the test's own process, which is far quicker than a command to poll."""

import asyncio
import http.client
import json
import ssl

from edgenode.archive.local_node import LocalNode
from edgenode.sync.status import status
from edgenode.sync.trust import invitations, join, peers
from tests.support import samples, wait


def opened(node):
    # Today's code would migrate the folder under the feet of an earlier release.
    assert not getattr(node, "release", None), f"{node.name} runs an earlier release: ask it by node.cli"
    return LocalNode(node.folder)


def report(node):
    with opened(node) as local:
        return status(local)


def link(node, name):
    return next(one for one in report(node)["links"] if one["name"] == name)


def instances(node, where="1"):
    """The digests of the live instances that the node lists."""
    with opened(node) as local:
        local.archive.try_catch_up_index()
        sql = f"SELECT digest FROM objects JOIN instances USING (id) WHERE state = 0 AND {where}"
        return {row[0] for row in local.archive.index._db.rows(sql)}


def held(node):
    return instances(node, "held")


def wait_for(node, datasets, *, exactly=False, timeout=wait.DEFAULT_TIMEOUT):
    """Until the node holds these; with `exactly`, and knows no others."""
    wanted = samples.digests(datasets)

    def holds():
        assert wanted <= held(node), f"{node.name} lacks some"
        assert not exactly or instances(node) == wanted, f"{node.name} knows others"
        return True

    wait.until(holds, timeout=timeout, interval=0.1)


def key(site_name, datasets):
    return f"{site_name}:{datasets[0].StudyInstanceUID}"


def connect(child, parent, via=None, **scope):
    """What `invite` and `join` do."""
    with opened(parent) as upper, opened(child) as lower:
        invitation = invitations.invite(upper, child.name, peers.Scope(**scope))
        asyncio.run(join.join(lower, invitation, peers.Scope(), via.address if via else ""))


def traces(node, text):
    """The files of the node's folder in which this text stands."""
    found = []
    for path in node.folder.rglob("*"):
        try:
            if text.encode() in path.read_bytes():
                found.append(path.name)
        except (IsADirectoryError, FileNotFoundError):
            continue
    return found


class Caller:
    """Speaks to a parent's sync port by hand, with a child's real credential."""

    def __init__(self, child, parent):
        with opened(child) as local:
            self.credential = peers.named(local, parent.name).credential
        self.port = parent.sync_port

    def raw(self, method, path, body=None, headers=()):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection = http.client.HTTPSConnection("127.0.0.1", self.port, context=context, timeout=30)
        sent = {"Authorization": f"Bearer {self.credential}", "Content-Type": "application/json"}
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        try:
            connection.request(method, path, data, sent | dict(headers))
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def json(self, method, path, body=None):
        status_code, data = self.raw(method, path, body)
        assert status_code < 300, data
        return json.loads(data)

    def push(self, *documents):
        """The reasons for those that are refused."""
        bodies = [one if isinstance(one, dict) else one.as_json() for one in documents]
        answer = self.json("POST", "/catalog/_bulk_docs", {"docs": bodies, "new_edits": False})
        return [item["reason"] for item in answer if "error" in item]
