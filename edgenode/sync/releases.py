"""Carries a signed release down a link: the parent's routes, and the child's step that fetches it."""

import asyncio
from contextlib import suppress
from pathlib import Path

import msgspec
from aiohttp import web

from edgenode.archive.local_node import LocalNode
from edgenode.index.holdings import LAST_RANK
from edgenode.model.errors import NotFound
from edgenode.storage.durable import needing_space
from edgenode.sync import status
from edgenode.sync.client import Client
from edgenode.sync.policy import Policy
from edgenode.sync.request_context import number_of, reply, state_of
from edgenode.sync.trust import peers
from edgenode.upgrade.manifest import Manifest, Wheel
from edgenode.upgrade.store import ReleaseStore

# Images take their turn between two pieces.
PIECE_BYTES = 1 << 20
# A parent with a new release also starts a new session, which asks at once.
_ASK_SECONDS = 6 * 3600
_WAIT_SECONDS = 5


class Offer(msgspec.Struct):
    signed: str = ""
    """The text of `release.json`.

    Empty if the parent has no whole release, or only the one that the child knows.
    """


async def offer(request: web.Request) -> web.Response:
    store = ReleaseStore(state_of(request).local)
    release = await asyncio.to_thread(store.offered)
    is_news = release and _name(release) != request.query.get("known")
    return reply(request, Offer(store.signed().decode() if is_news else ""))


async def piece(request: web.Request) -> web.Response:
    store, offset = ReleaseStore(state_of(request).local), number_of(request, "offset", 0)

    def read() -> bytes:
        wheels = release.wheels if (release := store.current()) else []
        path = next((store.find(one) for one in wheels if one.sha256 == request.match_info["digest"]), None)
        if not path:
            raise NotFound("That file is not part of the release that is offered here.")
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(PIECE_BYTES)

    return web.Response(body=await asyncio.to_thread(read))


ROUTES = (web.get("/v1/release", offer), web.get("/v1/release/{digest}", piece))


async def fetch(local: LocalNode, parent: str, client: Client, policy: Policy) -> None:
    """Asks for a newer release, and fetches the wheels that this node lacks, if it or a site below
    needs them.
    """
    store = ReleaseStore(local)
    # A parent's own release may have no such route, and it may lack what another parent offered.
    with suppress(NotFound):
        if store.home.keys():
            known = {"known": _name(release)} if (release := store.current()) else {}
            signed = (await client.call("GET", "/v1/release", Offer, query=known)).signed
            is_new = bool(signed) and await asyncio.to_thread(store.accept, signed.encode())
            release = store.current()
            is_needed = release and (store.is_for_this_site(release) or peers.nodes_below(local))
            missing = await asyncio.to_thread(store.missing, release) if release and is_needed else []
            for wheel in missing:
                await _fetch_wheel(local, parent, client, policy, wheel)
            if is_new or missing:
                local.wakeup.notify()
    await asyncio.sleep(_ASK_SECONDS)


async def _fetch_wheel(local: LocalNode, parent: str, client: Client, policy: Policy, wheel: Wheel) -> None:
    store = ReleaseStore(local)
    while (offset := store.received(wheel)) < wheel.size:
        while policy.last_rank < LAST_RANK or await asyncio.to_thread(_has_images_to_move, local, parent):
            await asyncio.sleep(_WAIT_SECONDS)
        if await asyncio.to_thread(store.find, wheel):  # Another parent, or a courier, was quicker.
            return
        store.check_room(wheel.size - offset)
        async with client.stream("GET", f"/v1/release/{wheel.sha256}", query={"offset": offset}) as chunks:
            async for chunk in policy.paced(chunks):
                # Not in a thread: what waits in the connection's buffer is lost when the link is cut.
                _write(store.partial(wheel), offset, chunk[: wheel.size - offset])
                if (offset := offset + len(chunk)) >= wheel.size:
                    break
    await asyncio.to_thread(store.finish, wheel)


def _has_images_to_move(local: LocalNode, parent: str) -> bool:
    """Whether images are flowing on this link.

    Those that are stuck must not hold up the release that mends them.
    """
    link = status.link(local, peers.named(local, parent))
    return bool(link.send.objects + link.receive.objects) and not (link.refused or link.problems)


def _write(path: Path, offset: int, data: bytes) -> None:
    path.touch()
    with needing_space(), path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def _name(release: Manifest) -> str:
    return f"{release.version}-{release.serial}"
