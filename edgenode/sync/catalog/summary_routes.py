"""The parent's side of a comparison of digest summaries. It answers from the caller's feed alone."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from edgenode.sync.catalog.summaries import (
    Asked,
    Differences,
    Summary,
    bucket_digest,
    documents_of,
    in_buckets,
    study_digests,
)
from edgenode.sync.request_context import child_of, read, reply, state_of

MAX_STUDIES_LISTED = 20_000
_MAX_REQUEST_BYTES = 16 << 10
# A summary reads the whole feed, so however many peers ask, they share one thread.
_reader = ThreadPoolExecutor(1, "summary")


async def answer_summary(request: web.Request) -> web.Response:
    peer, theirs = child_of(request).peer, (await read(request, Summary, _MAX_REQUEST_BYTES)).buckets
    archive = state_of(request).local.archive_for(peer.scope.project)

    def compare() -> Differences:
        differing: dict[int, dict[str, str]] = {}
        for number, bucket in enumerate(in_buckets(study_digests(archive, peer.name), len(theirs))):
            if theirs[number] not in (None, bucket_digest(bucket)):
                if sum(map(len, differing.values())) > MAX_STUDIES_LISTED:
                    return Differences(differing, more=True)
                differing[number] = bucket
        return Differences(differing, more=False)

    return reply(request, await asyncio.get_running_loop().run_in_executor(_reader, compare))


async def answer_documents(request: web.Request) -> web.Response:
    peer, asked = child_of(request).peer, await read(request, Asked, _MAX_REQUEST_BYTES)
    archive = state_of(request).local.archive_for(peer.scope.project)
    return reply(request, await asyncio.to_thread(documents_of, archive, peer.name, asked))


ROUTES = (web.post("/v1/summary", answer_summary), web.post("/v1/summary/documents", answer_documents))
