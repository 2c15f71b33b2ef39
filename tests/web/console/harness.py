"""A node's HTTP port in a thread of this process, and clients for it: plain HTTP and Chromium."""

import asyncio
import contextlib
import functools
import html
import io
import re
import threading
from unittest import mock
from urllib.parse import quote

import requests
from aiohttp import web
from playwright.sync_api import expect, sync_playwright

from edgenode.archive.local_node import LocalNode
from edgenode.files import importer
from edgenode.web import accounts
from edgenode.web.access import csrf_token
from edgenode.web.app import build_runner
from tests.support import needs, samples

PASSWORD = "correct horse battery"
PATIENCE_MS = 60_000
PHONE = {"viewport": {"width": 360, "height": 720}, "has_touch": True}
# Hashing a password is slow on purpose, and every test has a node of its own.
_hash_once = functools.cache(accounts._new_hash)


class Client(requests.Session):
    """Takes paths for addresses, follows no redirects, and sends its CSRF token in forms."""

    def __init__(self, url, csrf=""):
        super().__init__()
        self.url, self.csrf, self.trust_env = url, csrf, False

    def request(self, method, path, **options):
        return super().request(
            method, self.url + path, **{**options, "allow_redirects": False, "timeout": 120}
        )

    def text(self, path, **query):
        """The words on a page."""
        reply = self.get(path, params=query)
        assert reply.status_code == 200, words(reply)
        return words(reply)

    def submit(self, path, /, expected=303, **fields):
        reply = self.post(path, data={"csrf": self.csrf, **fields})
        assert reply.status_code == expected, words(reply)
        return reply

    def upload(self, path, data, content_type="application/octet-stream", **query):
        return self.post(
            path, data=data, params=query, headers={"X-CSRF-Token": self.csrf, "Content-Type": content_type}
        )

    def sign_in(self, name, password):
        self.csrf = re.search(r'name="csrf" value="(\w+)"', self.get("/sign-in").text)[1]
        reply = self.post("/sign-in", data={"csrf": self.csrf, "name": name, "password": password})
        if reply.status_code == 303:
            self.csrf = re.search(r'data-csrf="(\w+)"', self.get("/account").text)[1]
        return reply


def words(reply):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", reply.text)).split())


class Console:
    def __init__(self, local, url):
        self.local, self.archive, self.url = local, local.archive, url
        self.cookie = f"edgenode-{local.name}-session"

    def session(self, role, full_name=""):
        """The secret of a new session of the account that is named for `role`."""
        if role not in [user.name for user in accounts.users(self.local.private)]:
            with mock.patch.object(accounts, "_new_hash", _hash_once):
                accounts.add_user(self.local.private, role, role, PASSWORD, full_name)
        return accounts.start_session(self.local.private, role)

    def client(self, role=None):
        if role is None:
            return Client(self.url)
        secret = self.session(role)
        client = Client(self.url, csrf_token(secret))
        client.cookies.set(self.cookie, secret, domain="127.0.0.1")
        return client

    def page(self, browser, role, **options):
        page = new_page(browser, self.url, **options)
        page.context.add_cookies([{"name": self.cookie, "value": self.session(role), "url": self.url}])
        return page

    def store(self, *sources):
        """Stores Datasets or files, and returns the path of the first one's study."""
        outcomes = [
            importer.store_file(self.archive, io.BytesIO(samples.part10(one)), "test") for one in sources
        ]
        assert all(outcome.study for outcome in outcomes), outcomes
        self.archive.try_catch_up_index()
        return "/studies/" + quote(outcomes[0].study, safe=":")

    def key(self, dataset):
        return f"{self.local.name}:{dataset.StudyInstanceUID}"


@contextlib.contextmanager
def serving(folder, name="clinic", role="clinic", **tables):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)

    async def start(local):
        runner = build_runner(local)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return runner

    with contextlib.ExitStack() as stack:
        for step in (loop.close, thread.join, functools.partial(loop.call_soon_threadsafe, loop.stop)):
            stack.callback(step)
        local = stack.enter_context(
            LocalNode.create(folder, {"node": {"name": name, "role": role}, **tables})
        )
        runner = run(start(local))
        stack.callback(lambda: run(runner.cleanup()))
        yield Console(local, f"http://127.0.0.1:{runner.addresses[0][1]}")


@contextlib.contextmanager
def chromium():
    """While this is open, the thread has a running event loop: start networks before it."""
    path = needs.program("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


def new_page(browser, url, **options):
    """`page.troubles` gathers script errors, broken content policy and requests to other hosts."""
    page = browser.new_context(base_url=url, **{"locale": "en", **options}).new_page()
    page.set_default_timeout(PATIENCE_MS)
    page.troubles = troubles = []
    page.on("pageerror", lambda error: troubles.append(str(error)))
    page.on(
        "console",
        lambda line: re.search("Content Security|Trusted", line.text) and troubles.append(line.text),
    )
    page.on(
        "request", lambda asked: asked.url.startswith((url, "data:", "blob:")) or troubles.append(asked.url)
    )
    page.on("dialog", lambda dialog: dialog.accept())
    return page


def pdf_with(text):
    """A valid PDF of two pages, the first of which says `text`."""
    escaped = re.sub(r"([()\\])", r"\\\1", text)
    content = f"BT /F 12 Tf 20 100 Td ({escaped}) Tj ET"
    font = "/Resources<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>"
    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        "<</Type/Pages/Kids[3 0 R 4 0 R]/Count 2>>",
        f"<</Type/Page/Parent 2 0 R/MediaBox[0 0 600 200]/Contents 5 0 R{font}>>",
        "<</Type/Page/Parent 2 0 R/MediaBox[0 0 600 200]>>",
        f"<</Length {len(content)}>>stream\n{content}\nendstream",
    ]
    body, table = "%PDF-1.4\n", "0000000000 65535 f \n"
    for number, one in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{one}\nendobj\n"
    return f"{body}xref\n0 6\n{table}trailer<</Size 6/Root 1 0 R>>\nstartxref\n{len(body)}\n%%EOF\n".encode()


def not_an_image(sop_class, **attributes):
    pixels = ("PixelData", "Rows", "Columns", "ImageType", "PhotometricInterpretation", "SamplesPerPixel")
    dataset = samples.instance(SOPClassUID=sop_class, **attributes)
    for keyword in pixels:
        del dataset[keyword]
    return dataset


def encapsulated_pdf(text, **attributes):
    data = pdf_with(text)
    return not_an_image(
        "1.2.840.10008.5.1.4.1.1.104.1",
        Modality="DOC",
        MIMETypeOfEncapsulatedDocument="application/pdf",
        EncapsulatedDocument=data + b"\0" * (len(data) % 2),
        **attributes,
    )
