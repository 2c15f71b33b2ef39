"""FHIR's JSON replies and errors."""

import re
from typing import Any

import msgspec
from aiohttp import web

from edgenode.model.canonical import Json
from edgenode.model.message import Message

MEDIA_TYPE = "application/fhir+json"
_CONTROLS = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f]")
_ISSUES = {
    400: "invalid",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    503: "transient",
}


def resource(content: Json, status: int = 200) -> web.Response:
    body = msgspec.json.encode(_filled(content))
    return web.Response(body=body, status=status, content_type=MEDIA_TYPE, charset="utf-8")


def failure(status: int, problem: Message) -> web.Response:
    issue = {"severity": "error", "code": _ISSUES.get(status, "processing"), "diagnostics": str(problem)}
    return resource({"resourceType": "OperationOutcome", "issue": [issue]}, status)


def _filled(value: Any) -> Any:
    """Leaves out what is empty, as FHIR demands. Its strings hold no control characters either."""
    if isinstance(value, dict):
        return {key: item for key, one in value.items() if (item := _filled(one)) not in (None, "", [], {})}
    if isinstance(value, list):
        return [item for item in map(_filled, value) if item not in (None, "", [], {})]
    return _CONTROLS.sub(" ", value).strip() if isinstance(value, str) else value
