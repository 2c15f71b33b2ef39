"""The DICOMweb resources, by the permission that they need."""

from aiohttp.web import get, post

from edgenode.web.dicomweb import frames, instances, pictures, search, store, wado_uri
from edgenode.web.dicomweb.resources import ROOT

# Unlike aiohttp's own pattern, this takes a UID with braces.
_STUDY = ROOT + "/studies/{study:[^/]+}"
_SERIES = _STUDY + "/series/{series:[^/]+}"
_INSTANCE = _SERIES + "/instances/{instance:[^/]+}"
_FRAMES = _INSTANCE + "/frames/{frames}"

VIEW_ROUTES = [
    # Clients that join paths leave a slash at the end, and Orthanc takes that.
    *(get(ROOT + path, search.studies) for path in ("/studies", "/studies/")),
    *(get(path + "/series", search.series) for path in (ROOT, _STUDY)),
    *(get(path + "/instances", search.instances) for path in (ROOT, _STUDY, _SERIES)),
    *(get(path, instances.get_instances) for path in (_STUDY, _SERIES, _INSTANCE)),
    *(get(path + "/metadata", instances.get_metadata) for path in (_STUDY, _SERIES, _INSTANCE)),
    *(get(path + "/rendered", pictures.get_rendered) for path in (_STUDY, _SERIES, _INSTANCE, _FRAMES)),
    *(get(path + "/thumbnail", pictures.get_thumbnail) for path in (_STUDY, _SERIES, _INSTANCE, _FRAMES)),
    get(_FRAMES, frames.get_frames),
    get(_INSTANCE + "/bulk/{path:.+}", frames.get_bulk),
    get("/wado", wado_uri.get),
]
STORE_ROUTES = [post(path, store.post) for path in (ROOT + "/studies", ROOT + "/studies/", _STUDY)]
