"""The page that creates a node in an empty folder, for a clinic that has no terminal.

Whoever fills it in owns the node. So it is open to a browser on this computer, and to another only over
TLS and with a code that is shown here.
"""

import asyncio
import hmac
import logging
import re
import secrets
import shutil
import signal
import sys
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from edgenode.archive.local_node import LocalNode
from edgenode.model import sockets
from edgenode.model.errors import BadCall, EdgenodeError, Refused
from edgenode.node import systemd
from edgenode.node.node import supervised
from edgenode.runtime import audit
from edgenode.settings.config import CONFIG_FILE
from edgenode.storage.durable import fsync, make_folder, write_file
from edgenode.sync.trust import invitations, pending
from edgenode.web import accounts, guard, tls
from edgenode.web.app import MAX_FORM_BYTES, runner_for
from edgenode.web.console import assets, pages
from edgenode.web.console.language import LANGUAGES, negotiate, translated
from edgenode.web.listening import is_from_this_computer, listening
from edgenode.web.local_name import addresses, is_loopback

CODE_FILE = "first-run-code"
_STAGE = "first-run"
_CODE_LETTERS, _CODE_LENGTH = "ABCDEFGHJKMNPQRSTVWXYZ23456789", 10
_WRONG_CODE_SECONDS = 1
_ROLES = ("clinic", "reader", "regional", "national")
_YEAR_SECONDS = 365 * 86400

log = logging.getLogger(__name__)

Settings = dict[str, dict[str, Any]]


async def offer(folder: Path, settings: Settings) -> bool:
    """Serves the page until a node is made, and returns True; or until SIGTERM or Ctrl-C."""
    if (folder / "private.sqlite").exists() and not (folder / _STAGE).exists():
        raise BadCall(
            "{folder} holds a node's data, but its {config_file} is missing. Restore that file.",
            folder=folder,
            config_file=CONFIG_FILE,
        )
    make_folder(folder)
    folder.chmod(0o700)
    listen, port, page = settings["node"]["listen"], settings["http"]["port"], _Page(folder, settings)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, page.done.set)
    app = web.Application(middlewares=[page.admit], client_max_size=MAX_FORM_BYTES)
    app.add_routes(
        [web.get("/", page.show), web.post("/", page.submit), web.get("/static/{name}", assets.serve)]
    )
    own = None if is_loopback(listen) else tls.self_signed(folder)
    write_file(folder / CODE_FILE, f"{page.code}\n".encode())
    async with (
        listening(
            runner_for(app),
            sockets.listener(listen, port, "--http-port"),
            tls.load(own, own) if own else None,
        ),
        supervised("The watchdog", systemd.keep_watchdog_fed),
    ):
        log.info(
            "Set this node up at http://localhost:%d/. From another computer, give the code in %s.",
            port,
            CODE_FILE,
        )
        if own and sys.stdout.isatty():
            print(f"The code is {page.code}.")
        systemd.notify("READY=1")
        await page.done.wait()
    (folder / CODE_FILE).unlink()
    return (folder / CONFIG_FILE).exists()


def name_from(typed: str) -> str:
    """Makes a node's name of what a person calls the site: `São João` gives `sao-joao`."""
    letters = unicodedata.normalize("NFKD", typed).encode("ascii", "ignore").decode()
    if name := re.sub(r"[^a-z0-9._-]+", "-", letters.lower()).strip("._-")[:63]:
        return name
    raise BadCall("Write the site's name with the letters A to Z, or digits.")


class _Page:
    def __init__(self, folder: Path, settings: Settings) -> None:
        self._folder, self._settings = folder, settings
        self._token = secrets.token_hex(16)
        self._lock = asyncio.Lock()
        self.code = "".join(secrets.choice(_CODE_LETTERS) for _ in range(_CODE_LENGTH))
        self.done = asyncio.Event()

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        port = self._settings["http"]["port"]
        if request.secure or is_from_this_computer(request):
            response = await handler(request)
        elif is_loopback(request.remote or ""):
            response = web.Response(status=307, headers={"Location": f"http://localhost:{port}/"})
        else:
            response = web.Response(status=307, headers={"Location": str(request.url.with_scheme("https"))})
        for name, value in guard.DEFAULT_HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    async def show(self, request: web.Request) -> web.Response:
        is_here, listen = is_from_this_computer(request), self._settings["node"]["listen"]
        return pages.respond(
            "first_run.html",
            _language(request),
            token=self._token,
            is_here=is_here,
            code=self.code if is_here else "",
            links=[f"https://{one}:{self._settings['http']['port']}/" for one in addresses(listen)],
            asks_network=is_loopback(listen),
            choices=_ROLES,
            asset=assets.path_of,
        )

    async def submit(self, request: web.Request) -> web.Response:
        language = _language(request)
        try:
            fields = await pages.form_of(request)
            async with self._lock:
                await self._check_caller(request, fields)
                name, session = await self._create(fields)
        except EdgenodeError as error:
            status = 403 if isinstance(error, Refused) else 400
            return web.json_response({"error": translated(language, error.message)}, status=status)
        response = web.Response(status=204)
        for purpose, value, age in (("session", session, None), ("language", language, _YEAR_SECONDS)):
            response.set_cookie(
                f"edgenode-{name}-{purpose}",
                value,
                max_age=age,
                httponly=True,
                samesite="Lax",
                secure=request.secure,
            )
        self.done.set()
        return response

    async def _check_caller(self, request: web.Request, fields: Mapping[str, str]) -> None:
        if self.done.is_set() or not hmac.compare_digest(
            fields.get("csrf", "").encode(), self._token.encode()
        ):
            raise Refused("This form is out of date, or came from another site. Reload the page.")
        given = re.sub(r"[\s-]", "", fields.get("code", "")).upper()
        if not (is_from_this_computer(request) or hmac.compare_digest(given.encode(), self.code.encode())):
            await asyncio.sleep(_WRONG_CODE_SECONDS)
            raise Refused("The code is wrong. Open this page on the computer that runs edgenode to see it.")

    async def _create(self, fields: Mapping[str, str]) -> tuple[str, str]:
        """Returns the new node's name, and the secret of its administrator's session."""
        name, invitation = name_from(fields.get("site", "")), fields.get("invitation", "").strip()
        if invitation and invitations.read_invitation(invitation).node == name:
            raise BadCall("That is the name of your hub. Give this site a name of its own.")
        if fields.get("password") != fields.get("again"):
            raise BadCall("The two passwords differ. Type them again.")
        node = {**self._settings["node"], "name": name, "role": fields.get("role", "clinic")}
        if "network" in fields:
            node["listen"] = "0.0.0.0"
        session = await asyncio.to_thread(self._write, self._settings | {"node": node}, fields)
        with LocalNode(self._folder) as local:
            await asyncio.to_thread(local.archive.try_catch_up_index)
            if invitation:
                pending.keep(local, invitation)
        return name, session

    def _write(self, settings: Settings, fields: Mapping[str, str]) -> str:
        """Builds the node apart, and moves its settings in last.

        A power cut leaves no node without an account.
        """
        stage = self._folder / _STAGE
        shutil.rmtree(stage, ignore_errors=True)
        try:
            with LocalNode.create(stage, settings) as local:
                user = accounts.add_user(
                    local.private,
                    fields.get("user", ""),
                    "admin",
                    fields.get("password", ""),
                    fields.get("full_name", ""),
                )
                audit.record(
                    local.private, f"user:{user.name}", "configure", "console", detail="node created"
                )
                session = accounts.start_session(local.private, user.name)
            for name in ("private.sqlite", CONFIG_FILE):
                (stage / name).replace(self._folder / name)
                fsync(self._folder)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
        return session


def _language(request: web.Request) -> str:
    chosen = request.query.get("language", "")
    return negotiate(chosen if chosen in LANGUAGES else "", request.headers.get("Accept-Language", ""))
