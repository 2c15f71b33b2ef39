"""Signing in and out, and choosing a language."""

import asyncio
import math
import re
import secrets
from dataclasses import replace

from aiohttp import web

from edgenode.model.message import N_
from edgenode.web import accounts
from edgenode.web.access import NOBODY, csrf_token
from edgenode.web.console import pages
from edgenode.web.console.language import LANGUAGES
from edgenode.web.context import CALLER, address_of, audited, caller_of, cookie_name, local_node_of
from edgenode.web.throttle import Throttle

THROTTLE = web.AppKey("throttle", Throttle)

# Only a path of ours: `//host` and `/\host` would lead to another site.
_OWN_PATH = re.compile(r"/(?!/)[A-Za-z0-9._~%!$&'()*+,;=:@/?-]*")
_YEAR_SECONDS = 365 * 86400


def _destination(wanted: str) -> str:
    return wanted if _OWN_PATH.fullmatch(wanted) else "/"


async def form(request: web.Request) -> web.Response:
    after = _destination(request.query.get("next", ""))
    if caller_of(request).actor:
        return pages.redirect(request, after)
    return await _page(request, 200, after=after)


async def _page(request: web.Request, status: int, **values: object) -> web.Response:
    has_accounts = bool(await asyncio.to_thread(accounts.users, local_node_of(request).private))
    values = {"name": "", "wait": 0, "failed": False, "has_accounts": has_accounts, **values}
    had_cookie = bool(caller_of(request).csrf)
    response = visitor_page(request, "sign_in.html", status, **values)
    if had_cookie and "next" in request.query:
        # A session ran out. Its thumbnails go, and a draft stays for its author.
        response.headers["Clear-Site-Data"] = '"cache"'
    return response


def visitor_page(request: web.Request, template: str, status: int, /, **values: object) -> web.Response:
    """Renders a page with a form, for someone who is not signed in."""
    # Before there is a session, the cookie holds a random value that only the form's token depends on.
    secret = "" if caller_of(request).csrf else secrets.token_urlsafe(32)
    request[CALLER] = replace(NOBODY, csrf=caller_of(request).csrf or csrf_token(secret))
    response = pages.render(request, template, status, **values)
    if secret:
        pages.set_cookie(request, response, "session", secret)
    return response


async def try_password(request: web.Request, name: str, password: str) -> tuple[bool, int]:
    """Checks a password. Returns whether it is right, and the seconds to wait if the try was throttled."""
    throttle, account, address = request.app[THROTTLE], accounts.normal_name(name), address_of(request)
    if wait := throttle.admit(account, address):
        return False, math.ceil(wait)
    db = local_node_of(request).private
    async with throttle.password_lock:
        right = await asyncio.to_thread(accounts.check_password, db, name, password)
    if right:
        throttle.succeeded(account, address)
    else:
        # People type their password into the name field, so only real names are written down.
        known = any(user.name == account for user in await asyncio.to_thread(accounts.users, db))
        await audited(request, "sign-in-failed", detail=account if known else "unknown account")
    return right, 0


async def submit(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    name, after = fields.get("name", "")[:100], _destination(fields.get("next", ""))
    right, wait = await try_password(request, name, fields.get("password", ""))
    if not right:
        response = await _page(request, 429 if wait else 403, name=name, after=after, wait=wait, failed=True)
        if wait:
            response.headers["Retry-After"] = str(wait)
        return response
    request[CALLER] = replace(NOBODY, actor=f"user:{accounts.normal_name(name)}")
    await audited(request, "sign-in")
    return await with_new_session(request, name, pages.redirect(request, after))


async def with_new_session(request: web.Request, name: str, response: web.Response) -> web.Response:
    """Starts a session, and sets its cookie on the response."""
    secret = await asyncio.to_thread(accounts.start_session, local_node_of(request).private, name)
    pages.set_cookie(request, response, "session", secret)
    return response


async def sign_out(request: web.Request) -> web.Response:
    secret = request.cookies.get(cookie_name(request, "session"), "")
    await asyncio.to_thread(accounts.end_session, local_node_of(request).private, secret)
    response = pages.redirect(request, "/sign-in", N_("You are signed out."))
    pages.set_cookie(request, response, "session", "", max_age=0)
    response.headers["Clear-Site-Data"] = '"cache", "storage"'
    return response


async def choose_language(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    response = pages.redirect(request, _destination(fields.get("next", "")))
    if (language := fields.get("language", "")) in LANGUAGES:
        pages.set_cookie(request, response, "language", language, max_age=_YEAR_SECONDS)
    return response
