"""The system's Firefox, driven by WebDriver BiDi. Playwright can drive only a build of its own."""

import asyncio
import contextlib
import itertools
import json
import subprocess

import aiohttp

from tests.support import needs, wait
from tests.support.ports import free_port


class Firefox:
    def __init__(self, loop, socket):
        self._loop, self._socket, self._ids = loop, socket, itertools.count()
        self.call("session.new", capabilities={"alwaysMatch": {"unhandledPromptBehavior": "accept"}})
        self.tab = self.call("browsingContext.create", type="tab")["context"]

    def call(self, method, **params):
        async def exchange(number):
            await self._socket.send_json({"id": number, "method": method, "params": params})
            while (reply := await self._socket.receive_json(timeout=120)).get("id") != number:
                pass
            return reply

        reply = self._loop.run_until_complete(exchange(next(self._ids)))
        assert reply["type"] == "success", reply
        return reply["result"]

    def goto(self, address):
        self.call("browsingContext.navigate", context=self.tab, url=address, wait="complete")

    def evaluate(self, expression):
        """The expression's value, by way of JSON."""
        source = f"(async () => JSON.stringify(await ({expression}) ?? null))()"
        reply = self.call(
            "script.evaluate", expression=source, target={"context": self.tab}, awaitPromise=True
        )
        assert reply["type"] == "success", reply
        return json.loads(reply["result"]["value"])

    def text(self, selector):
        return self.evaluate(f"document.querySelector({selector!r})?.textContent") or ""

    def type(self, text):
        keys = [{"type": kind, "value": key} for key in text for kind in ("keyDown", "keyUp")]
        self.call(
            "input.performActions", context=self.tab, actions=[{"type": "key", "id": "keys", "actions": keys}]
        )

    def drag(self, start, *places):
        first, *moves = ({"type": "pointerMove", "x": round(x), "y": round(y)} for x, y in (start, *places))
        steps = [first, {"type": "pointerDown", "button": 0}, *moves, {"type": "pointerUp", "button": 0}]
        self.call(
            "input.performActions",
            context=self.tab,
            actions=[{"type": "pointer", "id": "mouse", "actions": steps}],
        )

    def box(self, selector):
        element = f"document.querySelector({selector!r})"
        return self.evaluate(
            f"({element}.scrollIntoView({{block: 'center'}}), {element}.getBoundingClientRect())"
        )

    def click(self, selector):
        box = self.box(selector)
        self.drag((box["x"] + box["width"] / 2, box["y"] + box["height"] / 2))


@contextlib.contextmanager
def firefox(folder):
    """Its own calls to the internet go to a proxy port on which nothing listens."""
    program, port, nowhere = needs.program("firefox-esr"), free_port(), free_port()
    settings = {
        "network.proxy.type": 1,
        "network.proxy.failover_direct": False,
        "network.proxy.allow_bypass": False,
    }
    for scheme in ("http", "ssl"):
        settings |= {f"network.proxy.{scheme}": "127.0.0.1", f"network.proxy.{scheme}_port": nowhere}
    folder.mkdir()
    (folder / "user.js").write_text(
        "".join(f"user_pref({json.dumps(list(one))[1:-1]});\n" for one in settings.items())
    )
    command = [
        program,
        "--headless",
        "--no-remote",
        "--profile",
        folder,
        "--remote-debugging-port",
        str(port),
    ]
    loop, log = asyncio.new_event_loop(), folder / "log"

    async def connect():
        session = aiohttp.ClientSession()
        return session, await session.ws_connect(f"ws://127.0.0.1:{port}/session")

    with contextlib.ExitStack() as stack:
        stack.callback(loop.close)
        output = stack.enter_context(log.open("wb"))
        process = stack.enter_context(
            subprocess.Popen(command, stdout=output, stderr=output, env={"HOME": str(folder)})
        )
        stack.callback(process.terminate)
        wait.until(lambda: b"BiDi listening" in log.read_bytes(), timeout=120)
        session, socket = loop.run_until_complete(connect())
        stack.callback(lambda: loop.run_until_complete(session.close()))
        yield Firefox(loop, socket)
