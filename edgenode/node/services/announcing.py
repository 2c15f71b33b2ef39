"""Answers to NAME.local on the site's network, by multicast DNS, so that nobody has to know an address."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from edgenode.node.node import Node, supervised
from edgenode.runtime.events import SETTINGS_CHANGED
from edgenode.settings.http import HttpSettings
from edgenode.settings.node import NodeSettings
from edgenode.web import local_name

# A cable may be plugged in, or a router may hand out a new address, at any time.
_POLL_SECONDS = 10
_SERVICE = "_https._tcp.local."


@asynccontextmanager
async def serve(node: Node) -> AsyncIterator[None]:
    async with supervised("Announcing the name", partial(_keep_announcing, node)):
        yield


async def _keep_announcing(node: Node) -> None:
    config = node.local.config
    listen, port = config.get(NodeSettings).listen, config.get(HttpSettings).port

    def wanted() -> tuple[str, list[str]]:
        name = local_name.local_name(config.get(NodeSettings))
        return name, local_name.addresses(listen) if name else []

    with node.events.subscribe(SETTINGS_CHANGED) as changes:
        while True:
            name, addresses = wanted()
            async with _announced(name, addresses, port):
                while wanted() == (name, addresses):
                    await changes.wait(_POLL_SECONDS if name else None)


@asynccontextmanager
async def _announced(name: str, addresses: list[str], port: int) -> AsyncIterator[None]:
    if not addresses:
        yield
        return
    from zeroconf import ServiceInfo
    from zeroconf.asyncio import AsyncZeroconf

    title = f"{name.removesuffix('.local')}.{_SERVICE}"
    service = ServiceInfo(
        _SERVICE, title, port, properties={"path": "/"}, server=f"{name}.", parsed_addresses=addresses
    )
    async with AsyncZeroconf(addresses) as responder:
        await responder.async_register_service(service, allow_name_change=True)
        yield
