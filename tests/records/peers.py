"""Messages as record systems send them, and peers that we did not write."""

import contextlib
import json
import secrets
import socket
import subprocess

from tests.support import needs, wait
from tests.support.nodes import ROOT
from tests.support.ports import is_open

MEDPLUM = ROOT / "tests" / "medplum"
PATIENT = "PID|||GAN7^^^^MR||Peña^Inés||19700203000000+0530|F"


def fields(name, **values):
    """A segment from `f3="..."`."""
    given = {int(key[1:]): value for key, value in values.items()}
    return "|".join([name, *(given.get(at, "") for at in range(1, max(given) + 1))])


def message(kind, *segments, version="2.5", control=None, charset=""):
    control = secrets.token_hex(4) if control is None else control
    header = f"MSH|^~\\&|EMR|Clinic|||2025013109||{kind}|{control}|P|{version}" + (
        charset and f"||||||{charset}"
    )
    return "\r".join([header, *segments]) + "\r"


def bahmni(number="ORD-1", *more, control="NW", priority="R", patient=PATIENT, code="36643-5", **request):
    """It has no visit, modality or time."""
    request = {"f4": f"{code}^Chest X-ray^LN", "f16": "u-1^Nunez^Ana", "f18": number} | request
    order = fields("ORC", f1=control, f2=number, f3=number, f5="SC", f7=f"^^^^^{priority}")
    return message("ORM^O01", patient, order, fields("OBR", **request), *more)


def pih(number, control="SC"):
    request = {"f3": number, "f4": "127689^Hip", "f19": "CT", "f27": "^^^^^STAT", "f31": "^Fell~^Cannot walk"}
    visit = fields("PV1", f8="M1^Okafor^Chi")
    segments = (PATIENT, visit, f"ORC|{control}", fields("OBR", **request, f36="20250131143000"))
    return message("ORM^O01", *segments, version="2.3", control="")


def exchange(port, *chunks, replies=1, wrap=lambda plain: plain):
    """Sends bytes as they are, and returns the text of the replies."""
    with wrap(socket.create_connection(("127.0.0.1", port), 60)) as connection:
        for chunk in chunks:
            connection.sendall(chunk)
        received = b""
        while received.count(b"\x1c") < replies and (piece := connection.recv(1 << 16)):
            received += piece
    return received.decode()


def _command(*arguments):
    if not (MEDPLUM / "node_modules" / "@medplum").is_dir():
        needs.missing("Medplum is not installed: run `npm install --prefix tests/medplum`")
    return [needs.program("node", "nodejs"), MEDPLUM / "peer.js", *map(str, arguments)]


def _run(given, *arguments):
    lines = "\n".join(map(json.dumps, given))
    result = subprocess.run(_command(*arguments), input=lines, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return list(map(json.loads, result.stdout.splitlines()))


class Parsed:
    """A message as Medplum split it, still escaped."""

    def __init__(self, segments):
        self.segments = segments
        self.names = [one[0][0][0] for one in segments]

    def all(self, place):
        name, number = place.split("-")
        at = int(number) - (name == "MSH")
        found = [one for one in self.segments if one[0][0][0] == name]
        return ["~".join(map("^".join, one[at])) if at < len(one) else "" for one in found]

    def __getitem__(self, place):
        return self.all(place)[0]


def send(port, *messages, encoding="utf-8"):
    return list(map(Parsed, _run(messages, "send", port, encoding)))


def faults_of(resources):
    found = _run(resources, "validate")
    assert len(found) == len(resources)
    return [fault for faults in found for fault in faults]


@contextlib.contextmanager
def listening(port, folder):
    """Yields a function that returns the messages taken so far."""
    log = folder / "taken.jsonl"
    with log.open("a") as out, subprocess.Popen(_command("listen", port), cwd=folder, stdout=out) as process:
        try:
            wait.until(lambda: is_open(port), "Medplum listens")
            yield lambda: [Parsed(json.loads(line)) for line in log.read_text().split("\n")[:-1]]
        finally:
            process.kill()
