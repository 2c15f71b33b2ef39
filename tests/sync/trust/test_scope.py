"""A peer with a valid credential reaches nothing outside its scope, whatever it knows."""

import asyncio
import json
from types import SimpleNamespace

import msgspec
import pytest
import zstandard

from edgenode.archive.local_node import LocalNode
from edgenode.model.documents import new_document
from edgenode.sync import server
from edgenode.sync.messages import MAX_BODY_BYTES, PACKED_JSON
from edgenode.sync.objects import frames
from edgenode.sync.trust import invitations, lineage
from tests.support import inside, samples, wait

SECRET = bytes(32)


@pytest.fixture
def net(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic")
    # These two never run: the tests speak for them.
    reader = network.node("reader", "reader", start=False)
    rival = network.node("rival", start=False)
    inside.connect(clinic, hub)
    inside.connect(rival, hub)
    inside.connect(reader, hub, physicians=["Nunez^Ana"])
    mine = samples.study(1, ReferringPhysicianName="Nunez^Ana")
    secret = samples.study(1, ReferringPhysicianName="Other^Doctor", PatientName="Hidden^Patient")
    clinic.store(mine + secret)
    inside.wait_for(hub, mine + secret)
    with LocalNode(hub.folder) as local:
        shown, hidden = (
            local.archive.documents(inside.key("clinic", s), "instance")[0] for s in (mine, secret)
        )
    callers = {"reader": inside.Caller(reader, hub), "rival": inside.Caller(rival, hub)}
    return SimpleNamespace(hub=hub, clinic=clinic, shown=shown, hidden=hidden, rival_node=rival, **callers)


def fetched(caller, study, digest):
    """The object's bytes as sent, or b"" if it is withheld."""
    status, data = caller.raw("POST", "/v1/objects/fetch", {"objects": [{"study": study, "digest": digest}]})
    assert status == 200

    async def bodies():
        async def chunks():
            yield data

        return [bytes(item) async for item in frames.records(chunks()) if not isinstance(item, frames.Head)]

    return b"".join(asyncio.run(bodies()))


def forged(like, origin, **changes):
    fields = {k: v for k, v in (like.body | changes).items() if k not in ("kind", "origin", "study")}
    return new_document(
        changes.get("kind", like.kind), origin, SECRET, changes.get("study", like.study), fields
    )


def test_the_feed_lists_only_what_is_in_scope(net):
    listed = {row["id"] for row in net.reader.json("GET", "/catalog/_changes")["results"]}
    assert net.shown.id in listed and net.hidden.id not in listed
    assert net.rival.json("GET", "/catalog/_changes")["results"] == []


def test_a_known_id_outside_the_scope_looks_like_one_that_never_existed(net):
    invented = "instance:clinic:" + "0" * 24

    def answers(id_):
        texts = [
            net.reader.raw("POST", "/catalog/_bulk_get", {"docs": [{"id": id_}]}),
            net.reader.raw("POST", "/catalog/_revs_diff", {id_: [net.hidden.rev]}),
            net.reader.raw("GET", f"/catalog/{id_}"),
            net.reader.raw("GET", f"/catalog/{id_}?open_revs=all"),
            net.reader.raw("POST", "/catalog/_changes?filter=_doc_ids", {"doc_ids": [id_]})[0],
        ]
        return repr(texts).replace(id_, "ID")

    assert answers(net.hidden.id) == answers(invented)
    assert "PatientName" not in answers(net.hidden.id) and "00100010" not in answers(net.hidden.id)
    assert "00100010" in answers(net.shown.id)


def test_a_known_digest_outside_the_scope_fetches_nothing(net):
    digest = net.hidden.objects[0].digest
    assert fetched(net.reader, net.shown.study, net.shown.objects[0].digest)
    assert not fetched(net.reader, net.hidden.study, digest)
    assert not fetched(net.reader, net.shown.study, digest)
    outside = net.reader.json("POST", "/v1/studies/outside", {"studies": [net.hidden.study, "clinic:9.9"]})
    assert outside == {"studies": [net.hidden.study, "clinic:9.9"]}


def test_naming_anothers_digest_in_ones_own_document_grants_nothing(net):
    digest = net.hidden.objects[0].digest
    for name, study in (("reader", net.shown.study), ("rival", "rival:" + net.hidden.study.split(":")[1])):
        caller = getattr(net, name)
        claim = forged(net.hidden, name, study=study)
        receipt = new_document("receipt", name, SECRET, study, {"held": [digest], "clock": 9})
        assert caller.push(claim, receipt) == []
        assert not fetched(caller, study, digest)
        # The hub asks for the bytes as for any others, and so does not show that it has them.
        assert digest in json.dumps(caller.json("GET", "/v1/objects/wanted?timeout=0"))
        assert net.hidden.id not in json.dumps(caller.json("GET", "/catalog/_changes"))


def test_a_reader_cannot_write_outside_its_scope_or_as_another(net):
    change = {"changes": {"ReferringPhysicianName": "Nunez^Ana"}, "clock": 5}
    attempts = {
        "outside": forged(net.hidden, "reader"),
        "scope": forged(net.shown, "reader", study="reader:1.2.3"),
        "only as itself": forged(net.shown, "clinic"),
        "as itself": new_document("receipt", "hub", SECRET, net.shown.study, {"held": []}),
        "link's scope": new_document("correction", "reader", SECRET, net.hidden.study, change),
        "own site": new_document("correction", "reader", SECRET, net.shown.study, change),
        "above it": new_document(
            "retraction", "reader", SECRET, net.shown.study, {"action": "erase", "clock": 9}
        ),
        "far ahead": new_document(
            "mark", "reader", SECRET, net.shown.study, {"urgent": True, "clock": 2**50}
        ),
        "never edited": net.shown.as_json() | {"_rev": "2-" + "0" * 32},
        "or deleted": net.shown.as_json() | {"_deleted": True},
        "changed or damaged": net.shown.as_json() | {"syntax": "1.2"},
    }
    for words, document in attempts.items():
        (reason,) = net.reader.push(document)
        assert words in reason
    assert len(inside.held(net.hub)) == 2


def test_a_clinic_cannot_write_to_another_clinics_study(net):
    assert "outside" in net.rival.push(forged(net.hidden, "rival"))[0]
    assert "outside" in net.rival.push(forged(net.hidden, "clinic"))[0]


def test_claiming_that_another_site_is_below_grants_nothing(net):
    claims = [lineage.sign(SECRET, name, "rival") for name in ("clinic", "hub", "newcomer")]
    welcome = net.rival.json("POST", "/v1/hello", {"protocol": 1, "below": msgspec.to_builtins(claims)})
    assert set(welcome["refused"]) == {"clinic", "hub"}
    assert net.hidden.id not in json.dumps(net.rival.json("GET", "/catalog/_changes"))


def test_joining_under_another_sites_name_is_refused(net, network):
    impostor = network.node("clinic", start=False, couchdb=False)
    result = impostor.cli("join", net.hub.invite("somebody"), check=False)
    assert result.returncode == 1 and "cannot be used here" in result.stderr


def test_an_unknown_kind_is_stored_and_passed_on(net):
    novel = new_document("hologram", "reader", SECRET, net.shown.study, {"depth": [1.5, None]})
    assert net.reader.push(novel) == []
    with LocalNode(net.clinic.folder) as local:
        assert wait.until(lambda: local.archive.documents(net.shown.study, "hologram")) == [novel]


def test_an_invitation_works_once(net, network):
    invitation = net.hub.invite("first")
    first, second = (network.node(name, start=False) for name in ("first", "second"))
    first.cli("join", "-", input=f"\ufeff{invitation[:50]}\r\n{invitation[50:]}\r\n")
    for node in (first, second):
        result = node.cli("join", invitation, check=False)
        assert result.returncode == 1 and "used already" in result.stderr
    assert second.cli("join", invitation[:-9], check=False).returncode == 2


def test_another_certificate_is_refused_before_the_secret_is_sent(net):
    invitation = net.hub.invite("rival")
    result = net.rival_node.cli("join", invitation, "--via", f"127.0.0.1:{net.clinic.sync_port}", check=False)
    assert result.returncode == 1 and "certificate" in result.stderr
    with LocalNode(net.hub.folder) as local:
        assert "rival" in invitations.invited(local)


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (b"{not json", {}),
        (b'{"docs": ' + b"[" * 100_000, {}),
        (json.dumps({"docs": [{}] * 20_000}).encode(), {}),
        (zstandard.compress(b" " * (4 * MAX_BODY_BYTES)), {"Content-Type": PACKED_JSON}),
    ],
    ids=["malformed", "deep", "many", "inflating"],
)
def test_a_body_past_a_limit_is_refused(net, body, headers):
    assert net.reader.raw("POST", "/catalog/_bulk_docs", body, headers)[0] in (400, 413)


def test_every_route_needs_a_credential_and_a_revoked_one_opens_none(net):
    def statuses():
        paths = [(r.method, r.path.split("{")[0] + "x" * ("{" in r.path)) for r in server._PEER_ROUTES]
        return {net.reader.raw(method.replace("*", "GET"), path)[0] for method, path in paths}

    net.hub.cli("peer", "revoke", "reader")
    assert statuses() == {401}
    net.reader.credential = ""
    assert statuses() == {401}


def test_a_revoked_node_says_why_its_link_is_down(net):
    net.hub.cli("peer", "revoke", "clinic")
    net.clinic.store(late := samples.study(1))
    wait.until(lambda: "revoked" in inside.link(net.clinic, "hub")["why"])
    assert not inside.instances(net.hub) & samples.digests(late)
