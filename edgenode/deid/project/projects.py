"""A research project: a selector, a profile and a secret key."""

import hashlib
import re
import secrets
from dataclasses import dataclass, field

import msgspec

from edgenode.archive.archive import Archive
from edgenode.archive.local_node import LocalNode
from edgenode.clinical.common import Actor
from edgenode.deid import profile as profiles
from edgenode.deid.profile import Profile
from edgenode.deid.project.policy import Policy
from edgenode.deid.project.tables import private
from edgenode.deid.pseudonyms import KEY_BYTES
from edgenode.model import canonical
from edgenode.model.canonical import Json
from edgenode.model.documents import NODE_NAME
from edgenode.model.errors import BadCall, BadConfig, NewerFormat, NotFound
from edgenode.model.message import Message, message
from edgenode.model.scope import compile_scope
from edgenode.runtime import audit
from edgenode.storage.sqlite import Row

KEY_VERSION = 1
_KEY = re.compile(r"edgenode-key-(\d{1,4})-([0-9a-f]+)-([0-9a-f]{8})")


@dataclass(frozen=True)
class Project:
    name: str
    selector: Json
    profile: Profile
    closed: bool
    key: bytes = field(repr=False)
    policy: Policy

    @property
    def fingerprint(self) -> str:
        """A short hash of the key, by which two sites can check that they share it."""
        return _fingerprint(self.key)


def audited(local: LocalNode, by: Actor, action: str, detail: str, *studies: str) -> None:
    audit.record(local.private, by.name, action, by.protocol, studies=studies, detail=detail)


def exists(local: LocalNode, name: str) -> bool:
    return private(local).one("SELECT 1 FROM projects WHERE name = ?", (name,)) is not None


def names(local: LocalNode) -> list[str]:
    return [row[0] for row in private(local).rows("SELECT name FROM projects ORDER BY name")]


def all_archives(local: LocalNode) -> list[Archive]:
    """The clinical archive, and that of each research project."""
    return [local.archive, *map(local.archive_for, names(local))]


def listing(local: LocalNode) -> list[Project]:
    return [_project(row) for row in private(local).rows("SELECT * FROM projects ORDER BY name")]


def get(local: LocalNode, name: str) -> Project:
    if row := private(local).one("SELECT * FROM projects WHERE name = ?", (name,)):
        return _project(row)
    raise NotFound("There is no project {name} on this node. See `edgenode project list`.", name=repr(name))


def create(
    local: LocalNode,
    name: str,
    selector: Json | None = None,
    profile: Profile | None = None,
    key: bytes | None = None,
    *,
    policy: Policy | None = None,
    closed: bool = False,
    by: Actor,
) -> Project:
    """Creates a project. Its profile is copied, so that neither an edited file nor an upgrade changes it."""
    if not re.fullmatch(NODE_NAME, name):
        raise BadCall(
            "A project's name is up to 63 letters, digits, '.', '_' and '-', and starts with no sign."
        )
    compile_scope(selector or {})
    with private(local).write() as db:
        for other in listing(local):
            if other.name.lower() == name.lower():
                raise BadCall("There is a project {name} already. Choose another name.", name=other.name)
            if other.key == key:
                raise BadCall(
                    "Project {name} has this key, and the two could be linked. Use a new key.",
                    name=other.name,
                )
        db.execute(
            "INSERT INTO projects (name, selector, profile, key, policy, closed) VALUES (?, ?, ?, ?, ?, ?)",
            (
                name,
                canonical.encode(selector or {}),
                canonical.encode(profile or profiles.load()),
                key or secrets.token_bytes(KEY_BYTES),
                msgspec.json.encode(policy or Policy()),
                closed,
            ),
        )
    audited(local, by, "configure", f"{'proposed' if closed else 'created'} project {name}")
    local.wakeup.notify()
    return get(local, name)


def cautions(project: Project) -> list[Message]:
    """Returns what whoever starts or changes a project must know about what it will release."""
    from edgenode.deid.pixels import models

    found = []
    if not models.available():
        found.append(
            message(
                "This node lacks the ocr extra, so it cannot check pixels for text, and every image will "
                'wait for review. Run `pip install ".[ocr]"` in edgenode\'s source folder.'
            )
        )
    if not project.profile.exclude_heads:
        found.append(
            message("This project releases CT and MR of the head, from which a face can be rebuilt.")
        )
    if project.policy.at_once and "full-dates" not in project.profile.options:
        found.append(
            message("Recent scans are released at once, so a recipient can work out their true dates.")
        )
    return found


def share_key(local: LocalNode, name: str, *, by: Actor) -> str:
    """The key as one line. With it and a list of Patient IDs, anyone can re-identify the copies."""
    project = get(local, name)
    audited(local, by, "reidentify", f"took out the key of project {name}")
    return f"edgenode-key-{KEY_VERSION}-{project.key.hex()}-{project.fingerprint}"


def parse_key(text: str) -> bytes:
    """Finds the key in a file's text, even if a mail program has quoted it or broken the line."""
    found = _KEY.search(re.sub(r"[\s>]", "", text).lower())
    if found and int(found[1]) > KEY_VERSION:
        raise NewerFormat("The project key", int(found[1]), KEY_VERSION)
    if not found or len(found[2]) != 2 * KEY_BYTES or _fingerprint(bytes.fromhex(found[2])) != found[3]:
        raise BadConfig("This is not a whole project key. Copy the line that `edgenode project key` prints.")
    return bytes.fromhex(found[2])


def _fingerprint(key: bytes) -> str:
    return hashlib.sha256(b"edgenode project key\0" + key).hexdigest()[:8]


def _project(row: Row) -> Project:
    fields = msgspec.json.decode(row["profile"])
    if fields["version"] > profiles.PROFILE_VERSION:
        raise NewerFormat(
            message("The profile of project {name}", name=row["name"]),
            fields["version"],
            profiles.PROFILE_VERSION,
        )
    selector, profile = msgspec.json.decode(row["selector"]), msgspec.convert(fields, Profile)
    return Project(
        row["name"],
        selector,
        profile,
        bool(row["closed"]),
        bytes(row["key"]),
        msgspec.json.decode(row["policy"], type=Policy),
    )
