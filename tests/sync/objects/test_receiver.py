import asyncio

import msgspec

from edgenode.archive.local_node import LocalNode
from edgenode.runtime.events import EventBus
from edgenode.sync.catalog import admission
from edgenode.sync.objects.receiver import Receiver
from edgenode.sync.objects.sender import Sender
from edgenode.sync.trust import peers
from tests.support import harm, inside, samples


def test_an_urgent_study_is_stored_while_other_clinics_take_all_of_a_hubs_commit_slots(network):
    hub, clinic = network.node("hub", "regional"), network.node("clinic", start=False)
    inside.connect(clinic, hub)
    hub.stop()
    routine, urgent = samples.study(2), samples.study(2)

    async def transfer(upper, lower):
        commit_slots = asyncio.Semaphore(0)
        receiver = Receiver(upper, EventBus(), peers.named(upper, "clinic"), commit_slots=commit_slots)
        sender, wants = Sender(lower, peers.named(lower, "hub")), await receiver.wants(0)
        sender.begin(msgspec.structs.replace(wants, distance="near"))
        assert await receiver.receive(sender.frames())
        await asyncio.to_thread(inside.wait_for, hub, urgent)
        assert inside.held(hub) == set(samples.digests(urgent))
        commit_slots.release()
        await asyncio.to_thread(inside.wait_for, hub, routine)

    with LocalNode(hub.folder) as upper, LocalNode(clinic.folder) as lower:
        harm.fill(lower.archive, routine + urgent)
        lower.archive.write("mark", inside.key("clinic", urgent), {"urgent": True})
        documents = [d for s in (routine, urgent) for d in lower.archive.documents(inside.key("clinic", s))]
        bodies = [msgspec.json.encode(document.as_json()) for document in documents]
        assert admission.admit(upper, peers.named(upper, "clinic"), bodies) == {}
        asyncio.run(transfer(upper, lower))
