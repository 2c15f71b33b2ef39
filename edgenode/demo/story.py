"""One patient's way through the demo: an order, an X-ray, a critical report and its acknowledgement."""

import socket
import time
from collections.abc import Callable, Iterator
from datetime import datetime

from edgenode.clinical import cases, orders, reports
from edgenode.demo.network import PHYSICIAN, DemoNode, Network
from edgenode.demo.studies import CHEST_ID, CHEST_NAME, Sample
from edgenode.dicom.structured_report import Signature
from edgenode.model.case import State
from edgenode.model.documents import uid_of
from edgenode.model.errors import Unavailable
from edgenode.records import messages, mllp
from edgenode.records.messages import components, segment
from edgenode.settings.hl7 import Hl7Settings

_NUMBER, _CLERK = "ORD-1", "Demo clerk"
# The words are made up, and say nothing of the sample image.
_REPORT = {"critical": reports.CRITICAL_TEXT, "impression": "A made-up critical finding, for the demo."}
_DEADLINE_SECONDS = 180


def order_x_ray(clinic: DemoNode) -> str:
    """Orders an urgent chest X-ray as a record system would, and returns its Study Instance UID."""
    body = [
        segment("PID", {3: CHEST_ID, 5: components(*CHEST_NAME.split("^"))}),
        segment("ORC", {1: "NW", 2: _NUMBER, 12: components("", *PHYSICIAN.split("^"))}),
        segment("OBR", {4: components("CXR", "Chest X-ray"), 5: "S", 13: "Short of breath", 24: "CR"}),
    ]
    with socket.create_connection(("127.0.0.1", clinic.local.config.get(Hl7Settings).port), 60) as connection:
        connection.sendall(mllp.framed(messages.compose({9: components("ORM", "O01"), 12: "2.5"}, body)))
        connection.recv(1)  # The reply comes once the order is on disk.
    return uid_of(orders.get(clinic.local.archive, _NUMBER).study)


def follow(network: Network, x_ray: Sample, samples: list[Sample]) -> Iterator[str]:
    """Plays the radiologist and the clerk, and tells each step. The report is added to `samples`."""
    clinic, reader = (network.nodes[name].local.archive for name in ("clinic", "reader"))
    key = orders.get(clinic, _NUMBER).study
    _wait("The X-ray", lambda: reader.is_held(key, x_ray.digest))
    yield "The radiologist has the urgent X-ray."
    signature = Signature("Demo radiologist", reader.origin, datetime.now().astimezone(), ("en", "English"))
    samples.append(Sample(x_ray.path, "", reports.sign(reader, key, _REPORT, signature), True, ()))
    _wait("The report", lambda: cases.get(clinic, key).case.state == State.CRITICAL)
    yield "A critical report is on the clinic's home page."
    cases.acknowledge(clinic, key, _CLERK)
    _wait("The acknowledgement", lambda: cases.get(reader, key).case.acknowledgement)
    yield f"The radiologist sees that {_CLERK} has acknowledged it."


def _wait(what: str, has_arrived: Callable[[], object]) -> None:
    deadline = time.monotonic() + _DEADLINE_SECONDS
    while not has_arrived():
        if time.monotonic() > deadline:
            raise Unavailable(f"{what} did not arrive.")
        time.sleep(0.1)
