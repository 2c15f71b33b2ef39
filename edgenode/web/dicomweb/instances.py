"""WADO-RS for whole instances and for their metadata."""

import asyncio
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import starmap

from aiohttp import web

from edgenode.archive import retrieve
from edgenode.archive.archive import Archive
from edgenode.archive.retrieve import Instance, Opened
from edgenode.dicom import multipart, part10, syntaxes
from edgenode.dicom.layout import Undecodable
from edgenode.dicom.multipart import Part
from edgenode.model.canonical import Json
from edgenode.web.dicomweb import media, replies, resources
from edgenode.web.dicomweb.media import Media


async def get_instances(request: web.Request) -> web.StreamResponse:
    return await send_instances(
        request, await resources.instances_at(request, "retrieve"), media.accepted(request)
    )


async def send_instances(
    request: web.Request, instances: list[Instance], accepted: Sequence[Media]
) -> web.StreamResponse:
    archive, root = resources.archive_of(request), resources.root_of(request)
    wanted = [item for item in accepted if item.admits(media.DICOM)]
    if len(instances) > 1:
        wanted = [item for item in wanted if item.multipart or item.type == media.ANY]
    if not wanted:
        raise media.not_acceptable(f'Instances are sent as {media.MULTIPART}; type="{media.DICOM}".')
    choices = await asyncio.to_thread(lambda: [_syntaxes(archive, item, wanted) for item in instances])
    await resources.require_held(request, instances)

    def content() -> Iterator[Part]:
        each = retrieve.in_turn(archive, instances, original=resources.wants_original(request))
        for opened, choice in zip(each, choices, strict=True):
            yield _part(root, opened.instance, *_file(opened, choice))

    if wanted[0].multipart or wanted[0].type == media.ANY:
        length = await asyncio.to_thread(_length, root, instances, choices)
        return await replies.parts(request, content(), length)
    return await replies.only_part(request, content())


def _part(root: str, instance: Instance, syntax: str, body: Iterable[bytes]) -> Part:
    return Part(with_syntax(media.DICOM, syntax), body, resources.address_of(root, instance))


def _length(root: str, instances: Sequence[Instance], choices: Sequence[Sequence[str]]) -> int | None:
    """Returns the reply's length if nothing is transcoded. Clients can then show progress."""
    if any(
        item.corrections or choice[0] != item.syntax for item, choice in zip(instances, choices, strict=True)
    ):
        return None
    starts = (
        _part(root, item, item.syntax, [part10.file_meta(item.sop_class, item.sop_uid, item.syntax)])
        for item in instances
    )
    framing = multipart.write(starts, multipart.new_boundary())
    return sum(map(len, framing)) + sum(item.size for item in instances)


def with_syntax(media_type: str, syntax: str) -> str:
    """A sender chose the UID's text, which must not break out of the header."""
    return f"{media_type}; transfer-syntax={re.sub(r'[^0-9A-Za-z.]', '_', syntax)}"


def _syntaxes(archive: Archive, instance: Instance, wanted: Sequence[Media]) -> list[str]:
    """The syntaxes to try for one instance, best first."""
    stored, choice = instance.syntax, []
    for item in wanted:
        if item.syntax == "*" or (not item.syntax and (item.type == media.ANY or stored in syntaxes.LOSSY)):
            choice.append(stored)
        elif item.syntax:
            choice.append(item.syntax)
        else:
            # The standard's default. As the caller did not insist, what cannot be decoded still goes.
            choice += syntaxes.EXPLICIT, stored
    if stored in (item.syntax for item in wanted if item.quality == wanted[0].quality):
        return [stored]
    choice = [syntax for syntax in choice if retrieve.choose_syntax(archive, instance, [syntax])]
    if not choice:
        raise media.not_acceptable(
            f"An instance is stored in transfer syntax {stored}, and cannot be converted to one that you "
            "accept. Ask for transfer-syntax=*."
        )
    return choice


def _file(opened: Opened, choice: Sequence[str]) -> tuple[str, Iterator[bytes]]:
    for syntax in choice[:-1]:
        with suppress(Undecodable):
            return syntax, opened.file(syntax)
    return choice[-1], opened.file(choice[-1])


async def get_metadata(request: web.Request) -> web.StreamResponse:
    archive, root = resources.archive_of(request), resources.root_of(request)
    instances = await resources.instances_at(request, "view")

    def content() -> Iterator[tuple[Json, str]]:
        headers = retrieve.headers(archive, instances, original=resources.wants_original(request))
        for instance, header in zip(instances, headers, strict=True):
            available = {"00083002": {"vr": "UI", "Value": [instance.syntax]}}
            header = retrieve.expanded(archive, instance, header) | replies.UTF8 | available
            yield header, resources.address_of(root, instance) + "/bulk/"

    return await replies.data_sets(request, starmap(replies.encoder(request), content()))
