"""Lets any process ask the parents, through the running node's links, which objects they really have."""

import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence

from edgenode.runtime.status_store import StatusStore

Objects = Mapping[str, Sequence[str]]
"""Digests by study."""

_QUESTIONS = "questions for"
_ANSWERS = "answers from"
# A device waits meanwhile. A parent that takes longer counts as offline.
TIMEOUT_SECONDS = 15
_POLL_SECONDS = 0.02


class ParentQuestions:
    def __init__(self, store: StatusStore, wake: Callable[[], None]) -> None:
        self._store = store
        self._wake = wake

    def ask(self, links: Collection[str], objects: Objects) -> dict[str, Objects]:
        """For each link that answers in time, those of the objects that its parent lacks."""
        number, deadline = secrets.token_hex(8), time.monotonic() + TIMEOUT_SECONDS
        answers: dict[str, Objects] = {}
        for link in links:
            self._store.publish(f"{_QUESTIONS} {link}", {number: objects})
        asked = [
            link for link in links if number in self.waiting(link) or self._answer(link, number) is not None
        ]
        try:
            self._wake()
            while len(answers) < len(asked) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                answers = {link: said for link in asked if (said := self._answer(link, number)) is not None}
        finally:
            for link in links:
                self._store.publish(f"{_QUESTIONS} {link}", {number: None})
                self._store.publish(f"{_ANSWERS} {link}", {number: None})
        return answers

    def waiting(self, link: str) -> dict[str, Objects]:
        """The questions for one link, by number."""
        return self._store.read(f"{_QUESTIONS} {link}")

    def answer(self, link: str, number: str, lacking: Objects) -> None:
        if number in self.waiting(link):
            self._store.publish(f"{_ANSWERS} {link}", {number: lacking})
            self._store.publish(f"{_QUESTIONS} {link}", {number: None})

    def _answer(self, link: str, number: str) -> Objects | None:
        return self._store.read(f"{_ANSWERS} {link}").get(number)
