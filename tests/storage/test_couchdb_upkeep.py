"""What a node on CouchDB does about its disk, a changed password and an erasure."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest

from edgenode.archive.cache import free_space
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Refused, Unavailable
from edgenode.storage.backend import spool_of
from edgenode.storage.couch import lockout, provision
from edgenode.storage.couch.address import ADMIN_LOGIN_FILE, Login, parse_url, write_login
from edgenode.storage.couch.client import Client
from edgenode.storage.couch.objects import Usage
from tests.support import couch, inside, samples, wait


def test_space_for_a_compaction_is_kept_free_and_not_counted_twice_while_one_runs(network, monkeypatch):
    with LocalNode(network.node("clinic", couchdb=True, start=False).folder) as local:
        archive, space = local.archive, free_space.FreeSpace()

        def usable(free, usage):
            monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free, used=1000 - free))
            spool_of(archive.stores).remote_objects.usage = usage
            return space.usable(archive)

        assert usable(600, Usage(400, 300, False)) == 300
        assert usable(350, Usage(400, 300, True)) == 300
        space.record_eviction(archive, 20)
        assert usable(340, Usage(400, 280, True)) == 320
        assert usable(600, Usage(5000, 5000, False)) == 620  # a database larger than the disk is elsewhere


@couch.needs_apache
def test_a_refused_login_is_not_retried_into_the_lockout(network, tmp_path):
    url = network.couchdb_url()
    node = network.node("clinic", couchdb=url, start=False)
    admin = parse_url(url, "clinic")
    user = provision.create_user(admin, may_erase=True)
    wrong = replace(user, login=Login(user.login.user, "the password from before"))
    write_login(node.folder / ADMIN_LOGIN_FILE, wrong.login)
    LocalNode(node.folder).archive.close()
    client = Client(wrong, lockout.LoginGate(tmp_path, wrong))
    for _ in range(10):
        with (
            pytest.raises(Refused, match="new password"),
            provision.connect_as_admin(node.folder, admin) as server,
        ):
            server.version()
        with pytest.raises(Unavailable, match="refuses this node's login"):
            client.run(client.json("GET", [user.catalog]))
    client.close()
    assert couch.request(url, "GET", user.catalog, login=user.login)[0] == 200


@couch.needs_apache
def test_the_old_revisions_of_an_erased_study_are_soon_unreadable(network):
    node = network.node("clinic", couchdb=True)
    node.store(study := samples.study(1))
    wait.until(lambda: node.status()["storage"]["spool"] == {"documents": 0, "objects": 0})
    with LocalNode(node.folder) as local:
        address = spool_of(local.archive.stores).address
        (document,) = local.archive.documents(inside.key("clinic", study), "instance")
    (digest,) = samples.digests(study)
    rev = couch.request(node.couchdb, "GET", f"{address.objects}/{digest}")[1]["_rev"]
    paths = f"{address.catalog}/{document.id}?rev={document.rev}", f"{address.objects}/{digest}?rev={rev}"

    def statuses():
        return [couch.request(node.couchdb, "GET", path)[0] for path in paths]

    assert statuses() == [200, 200]
    node.cli("study", "retract", study[0].StudyInstanceUID, "--reason", "Wrong patient")
    node.cli("study", "erase", study[0].StudyInstanceUID, "--yes")
    wait.until(lambda: statuses() == [404, 404], interval=0.5)
