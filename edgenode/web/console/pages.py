"""Renders templates as pages, and reads submitted forms."""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, unquote, urlencode

import jinja2
from aiohttp import web
from multidict import MultiDict

from edgenode import __version__
from edgenode.model.alarm_kinds import headline
from edgenode.model.errors import BadCall
from edgenode.model.message import N_, Message
from edgenode.settings.config import Config
from edgenode.settings.hl7 import Hl7Settings
from edgenode.settings.node import HUB_ROLES, NodeSettings
from edgenode.web.access import Permission
from edgenode.web.console import assets, charts
from edgenode.web.console.language import LANGUAGES, Formats, negotiate, translated, translations
from edgenode.web.console.reading import units
from edgenode.web.context import base_url, caller_of, cookie_name, local_node_of, own_path, prefix_of

TEMPLATES = Path(__file__).parent / "templates"
MAX_FORM_FIELDS = 500
PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob:; media-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)


class MenuItem(NamedTuple):
    path: str
    label: str
    icon: str
    permission: Permission
    for_scoped: bool = False
    """Whether an account with a scope has it."""
    is_in_use: Callable[[Config], object] = bool
    """Whether this node has any use for it."""


MENU = (
    MenuItem("/", N_("Home"), "home", Permission.STATUS),
    MenuItem("/studies", N_("Studies"), "studies", Permission.VIEW, True),
    MenuItem("/reading", N_("Reading"), "reading", Permission.VIEW, True),
    MenuItem("/orders", N_("Orders"), "orders", Permission.STORE),
    MenuItem("/search", N_("Tag search"), "search", Permission.VIEW, True),
    MenuItem("/reports", N_("Statistics"), "chart", Permission.VIEW),
    MenuItem("/corrections", N_("Corrections"), "edit", Permission.CORRECT),
    MenuItem("/research", N_("Research"), "research", Permission.RESEARCH),
    MenuItem("/devices", N_("Devices"), "scroll", Permission.MANAGE),
    MenuItem("/status", N_("Connections"), "sync", Permission.STATUS),
    MenuItem(
        "/fleet",
        N_("Sites"),
        "pin",
        Permission.MANAGE,
        is_in_use=lambda config: config.get(NodeSettings).role in HUB_ROLES,
    ),
    MenuItem("/alerts", N_("Alerts"), "alert", Permission.MANAGE),
    MenuItem(
        "/records",
        N_("Record system"),
        "orders",
        Permission.MANAGE,
        is_in_use=lambda config: config.get(Hl7Settings).is_in_use,
    ),
    MenuItem("/verification", N_("Verification"), "compare", Permission.MANAGE),
    MenuItem("/audit", N_("Audit"), "shield", Permission.MANAGE),
    MenuItem("/accounts", N_("Accounts"), "users", Permission.MANAGE),
    MenuItem("/drives", N_("USB drives"), "download", Permission.MANAGE),
    MenuItem("/settings", N_("Settings"), "window", Permission.MANAGE),
)
ROLE_LABELS = {
    "admin": N_("Administrator"),
    "clerk": N_("Clerk"),
    "radiologist": N_("Radiologist"),
    "coordinator": N_("Research coordinator"),
    "keyholder": N_("Research key holder"),
    "viewer": N_("Viewer"),
    "monitor": N_("Monitoring"),
    "clinic": N_("Clinic"),
    "regional": N_("Regional hub"),
    "national": N_("National hub"),
    "reader": N_("Reading site"),
    "research": N_("Research site"),
}


def person(name: str) -> str:
    """Formats `Núñez^Ana^^Dr` as `Núñez, Dr Ana`, followed by the name's other scripts."""
    groups = []
    for group in str(name).split("="):
        family, given, middle, prefix, suffix = [*group.split("^", 4), "", "", "", ""][:5]
        rest = " ".join(filter(None, (prefix, given, middle, suffix.strip("^"))))
        groups.append(", ".join(filter(None, (family, rest))))
    return " = ".join(filter(None, groups))


@cache
def _environment(language: str) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.i18n"],
    )
    environment.install_gettext_translations(translations(language), newstyle=True)  # type: ignore[attr-defined]
    formats = Formats(language)
    environment.filters |= {name: getattr(formats, name) for name in vars(Formats) if name[0] != "_"}
    # `_()` trusts its text as markup and as a format, so text that is not a literal goes through `|t`.
    environment.filters |= {
        "zip": zip,
        "role_label": ROLE_LABELS.get,
        "headline": headline,
        "actor": lambda name: name.removeprefix("user:"),
        "person": person,
        "measured": lambda values: units.values_text(language, values),
        "t": lambda text: translated(language, text),
    }
    environment.globals |= {
        "language": language,
        "languages": LANGUAGES,
        "roles": ROLE_LABELS,
        "version": __version__,
        "charts": charts,
        "unit_patterns": units.patterns(language),
        "modules_in": assets.names_in,
    }
    return environment


def language_of(request: web.Request) -> str:
    chosen = request.cookies.get(cookie_name(request, "language"), "")
    return negotiate(chosen, request.headers.get("Accept-Language", ""))


def translate(request: web.Request, text: Message | str) -> str:
    return translated(language_of(request), text)


def link(path: str, /, *parts: object, **query: object) -> str:
    """Builds an address, as in `link("/studies", key, "tags", page=2)`.

    It quotes all, and drops empty values.
    """
    given = urlencode(
        {name: value for name, value in query.items() if value not in ("", None, False)}, doseq=True
    )
    return "/".join([path, *(quote(str(part), safe=":") for part in parts)]) + (given and f"?{given}")


def render(request: web.Request, template: str, status: int = 200, /, **values: Any) -> web.Response:
    """Renders a template in the caller's language, with the values that every page needs."""
    prefix, caller = prefix_of(request), caller_of(request)
    notice = "" if from_script(request) else request.cookies.get(cookie_name(request, "notice"), "")
    response = respond(
        template,
        language_of(request),
        status,
        url=lambda *parts, **query: prefix + link(*parts, **query),
        again=lambda **changes: link(prefix + own_path(request), **{**request.query, **changes}),
        asset=lambda name: prefix + assets.path_of(name),
        user=caller,
        node=local_node_of(request).config.get(NodeSettings),
        menu=_menu(request),
        path=own_path(request),
        query=request.query,
        here=own_path(request) + "?" + request.rel_url.raw_query_string if request.method == "GET" else "/",
        notice=unquote(notice),
        **values,
    )
    if notice:
        set_cookie(request, response, "notice", "", max_age=0)
    return response


def respond(template: str, language: str, status: int = 200, /, **values: Any) -> web.Response:
    """Renders a template with these values alone, as before there is a node."""
    text = _environment(language).get_template(template).render(**values)
    response = web.Response(
        body=text.encode("utf-8", "replace"),
        status=status,
        content_type="text/html",
        charset="utf-8",
        headers={"Content-Security-Policy": PAGE_POLICY},
    )
    response.enable_compression()
    return response


def document(language: str, template: str, /, **values: Any) -> bytes:
    """Renders a template that stands by itself, outside the console."""
    return _environment(language).get_template(template).render(**values).encode("utf-8", "replace")


def _menu(request: web.Request) -> list[MenuItem]:
    caller, config = caller_of(request), local_node_of(request).config
    allowed = (item for item in MENU if caller.may(item.permission) and item.for_scoped >= caller.is_scoped)
    return [item for item in allowed if item.is_in_use(config)]


def from_script(request: web.Request) -> bool:
    """Whether the request comes from the console's script, which expects JSON or a Location, not a page."""
    return "X-CSRF-Token" in request.headers


def error_page(request: web.Request, status: int, message: Message) -> web.Response:
    if from_script(request):
        return web.json_response({"error": translate(request, message)}, status=status)
    return render(request, "error.html", status, code=status, message=message)


def redirect(request: web.Request, path: str, notice: str = "") -> web.Response:
    """Redirects to `path` after a form. `notice` is translated and shown once on that page."""
    response = web.Response(status=204 if from_script(request) else 303)
    response.headers["Location"] = prefix_of(request) + path
    if notice:
        set_cookie(request, response, "notice", quote(notice), max_age=60)
    return response


def set_cookie(
    request: web.Request, response: web.Response, purpose: str, value: str, max_age: int | None = None
) -> None:
    response.set_cookie(
        cookie_name(request, purpose),
        value,
        max_age=max_age,
        path=prefix_of(request) or "/",
        httponly=True,
        samesite="Lax",
        secure=request.secure or base_url(request).startswith("https:"),
    )


async def form_of(request: web.Request) -> MultiDict[str]:
    """Reads the fields of a submitted form."""
    try:
        text = (await request.read()).decode()
        return MultiDict(parse_qsl(text, keep_blank_values=True, max_num_fields=MAX_FORM_FIELDS))
    except ValueError:
        raise BadCall("The form could not be read. Reload the page and try again.") from None


def whole_number(values: Mapping[str, str], name: str, default: int = 0) -> int:
    """Reads a whole number from a query or a form. Raises `BadCall` if it is not one."""
    text = values.get(name) or str(default)
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise BadCall("A number in the address or the form is not valid. Go back and try again.")
    return int(text)


def name_from(fields: Mapping[str, str], keyword: str) -> str:
    """Builds a DICOM person name from the fields of the macro `parts.name_fields`."""
    before = fields.get(keyword, "")
    if f"{keyword}.family" not in fields:
        return before
    family, given = (fields.get(f"{keyword}.{part}", "").strip() for part in ("family", "given"))
    old_family, old_given, *rest = [*before.partition("=")[0].split("^"), ""]
    if (family, given) == (old_family.strip(), old_given.strip()):
        return before
    # Under another family name this is another person, who has no claim to the old title or spelling.
    if family != old_family.strip():
        return f"{family}^{given}".rstrip("^")
    return "^".join([family, given, *rest]).rstrip("^") + "".join(before.partition("=")[1:])
