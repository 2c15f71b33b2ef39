"""WADO-URI: one instance, named in the query, as DICOM or as a picture."""

from dataclasses import replace

from aiohttp import web

from edgenode.dicom.render import MAX_PICTURE_SIDE, Window
from edgenode.model.errors import BadCall
from edgenode.web.dicomweb import media, pictures, resources
from edgenode.web.dicomweb.instances import send_instances

_UIDS = {"study": "studyUID", "series": "seriesUID", "instance": "objectUID"}
# Ignoring one of these would pass off the plain image as what was asked for.
_UNSUPPORTED = ("anonymize", "presentationUID", "presentationSeriesUID")


async def get(request: web.Request) -> web.StreamResponse:
    query = request.query
    if query.get("requestType", "").upper() != "WADO" or not all(map(query.get, _UIDS.values())):
        raise BadCall("A WADO-URI query needs requestType=WADO, studyUID, seriesUID and objectUID.")
    for name in _UNSUPPORTED:
        if query.get(name, "no") != "no":
            raise BadCall("`{name}` is not supported. Leave it out to get the instance as it is.", name=name)
    wanted = [media.parse(text) for text in query.get("contentType", "image/jpeg").split(",")]
    wanted.sort(key=lambda item: -item.quality)
    uids = {level: query[name] for level, name in _UIDS.items()}
    if wanted[0].type == media.DICOM:
        instances = await resources.instances_at(request, "retrieve", uids)
        syntax = query.get("transferSyntax", wanted[0].syntax)
        return await send_instances(request, instances[:1], [replace(wanted[0], syntax=syntax)])
    instances = await resources.instances_at(request, "view", uids)
    if pictures.video_type(wanted, instances[:1]):
        return await pictures.send_videos(request, instances[:1])
    view = _view(request, pictures.picture_type(wanted)[0])
    number = resources.whole_number(request, "frameNumber", 1, 10**9) or 1
    return await pictures.send_picture(request, instances[0], number - 1, view)


def _view(request: web.Request, media_type: str) -> pictures.View:
    query, window = request.query, None
    if "windowCenter" in query or "windowWidth" in query:
        center, width = (
            pictures.numbers(name, [query.get(name, "")])[0] for name in ("windowCenter", "windowWidth")
        )
        window = Window(center, width)
    fractions = pictures.numbers("region", query.get("region", "0,0,1,1").split(","))
    if len(fractions) != 4 or not (
        0 <= fractions[0] < fractions[2] <= 1 and 0 <= fractions[1] < fractions[3] <= 1
    ):
        raise BadCall("`region` is left,top,right,bottom, each from 0 to 1.")
    left, top, right, bottom = fractions
    return pictures.View(
        media_type,
        resources.whole_number(request, "imageQuality", 1, 100) or pictures.DEFAULT_QUALITY,
        window,
        resources.whole_number(request, "columns", 1, MAX_PICTURE_SIDE),
        resources.whole_number(request, "rows", 1, MAX_PICTURE_SIDE),
        lambda columns, rows: (left * columns, top * rows, right * columns, bottom * rows),
    )
