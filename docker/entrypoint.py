"""The image's entry point: sets the node up as the environment says, and then becomes `edgenode run`.

Any other arguments go straight to `edgenode`. site.env lists the variables.
"""

import os
import shlex
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin
from urllib.parse import quote

from msgspec.structs import fields

from edgenode.admin.apply_config import configure
from edgenode.archive.local_node import LocalNode
from edgenode.deid.project import projects
from edgenode.model.errors import BadConfig, EdgenodeError
from edgenode.model.text import read_text
from edgenode.settings.config import CONFIG_FILE, check_tables, sections
from edgenode.settings.storage import StorageSettings
from edgenode.storage.durable import write_file
from edgenode.sync.trust import invitations, peers
from edgenode.web import accounts

EDGENODE = [sys.executable, "-m", "edgenode"]
FOLDER = Path(os.environ.get("EDGENODE_DIR", "."))
_PREFIX = "EDGENODE_"
_SOURCE = "The environment"
_NOT_SETTINGS = {
    "DIR",
    "COUCHDB_URL",
    "COUCHDB_PASSWORD",
    "ADMIN_PASSWORD",
    "INVITATION",
    "PROJECTS",
    "CHILDREN",
    "INVITATIONS_DIR",
    "BACKUP_PASSPHRASE",
    "MIRROR_URL",
}
_INIT_SECONDS = 120
_LONGEST_PAUSE_SECONDS = 60


def variable(name: str) -> str:
    """EDGENODE_NAME, or the text of the file that EDGENODE_NAME_FILE names."""
    value, file = os.environ.get(_PREFIX + name, ""), os.environ.get(f"{_PREFIX}{name}_FILE")
    if value and file:
        raise BadConfig(f"Both {_PREFIX}{name} and {_PREFIX}{name}_FILE are set. Remove one.")
    if file and not (value := read_text(Path(file)).strip()):
        raise BadConfig(f"{file} is empty. Fill it in, or unset {_PREFIX}{name}_FILE.")
    return value


def settings() -> dict[str, dict[str, Any]]:
    """EDGENODE_CACHE_MAX_GB is max_gb in [cache]. An empty variable counts as unset."""
    tables: dict[str, dict[str, Any]] = {}
    names = {
        name.removeprefix(_PREFIX).removesuffix("_FILE") for name in os.environ if name.startswith(_PREFIX)
    }
    for name in sorted(names - _NOT_SETTINGS):
        table, _, key = name.lower().partition("_")
        if table not in sections():
            # Not an error: Kubernetes makes such variables for a service named edgenode.
            say(f"Ignoring {_PREFIX}{name}, which is not a setting.")
        elif text := variable(name):
            tables.setdefault(table, {})[key] = _typed(table, key, text)
    if not {"name", "role"} <= tables.get("node", {}).keys():
        raise BadConfig(f"Set {_PREFIX}NODE_NAME and {_PREFIX}NODE_ROLE.")
    check_tables(tables, _SOURCE)
    return tables


def _typed(table: str, key: str, text: str) -> Any:
    kind = next((field.type for field in fields(sections()[table]) if field.encode_name == key), str)
    if (get_args(kind)[0] if get_origin(kind) is Annotated else kind) is str:
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text  # a word, such as on-demand; or a mistake, which the check of the table explains


def create(node: dict[str, Any]) -> None:
    """Waits for CouchDB, which starts at the same time. Later starts do not need it."""
    url = variable("COUCHDB_URL")
    if password := variable("COUCHDB_PASSWORD"):
        url = url.replace("@", f":{quote(password, safe='')}@", 1)
    deadline = time.monotonic() + _INIT_SECONDS
    while True:
        try:
            edgenode("init", f"--name={node['name']}", f"--role={node['role']}", EDGENODE_COUCHDB_URL=url)
            return
        except EdgenodeError as error:
            if "does not answer" not in str(error) or time.monotonic() > deadline:
                raise
            say(f"{error} Waiting.")
            time.sleep(2)


def set_up(local: LocalNode, tables: dict[str, dict[str, Any]]) -> None:
    if changed := configure(local, tables, _SOURCE):
        say(f"Set {', '.join(changed)}.")
    if variable("COUCHDB_URL") and not local.config.get(StorageSettings).couchdb:
        say("This node was made without CouchDB, and stays so until you run `edgenode migrate`.")
    if not accounts.users(local.private) and (password := variable("ADMIN_PASSWORD")):
        edgenode("user", "add", "admin", "--role=admin", "--password-stdin", stdin=password)
    for line in _lines("PROJECTS"):
        if not projects.exists(local, line[0]):
            edgenode("project", "create", *line)
    for line in _lines("CHILDREN"):
        file = Path(variable("INVITATIONS_DIR") or "/invitations", line[0])
        is_waiting = line[0] in invitations.invited(local) and file.exists()
        # Never a known peer, even a revoked one: whoever used the invitation would replace it.
        if not peers.find(local, line[0]) and not is_waiting:
            write_file(file, edgenode("invite", *line).encode())


def _lines(name: str) -> list[list[str]]:
    try:
        return [words for line in variable(name).splitlines() if (words := shlex.split(line))]
    except ValueError as error:
        raise BadConfig(f"{_PREFIX}{name}: {error}. Quote its words as in a shell.") from None


def join(node_process: int) -> None:
    """Runs beside the node, which must take images even while its parent is out of reach."""
    pause, said = 1, ""
    while os.getppid() == node_process:
        try:
            text = variable("INVITATION")
            with LocalNode(FOLDER) as local:
                is_known = peers.find(local, invitations.read_invitation(text).node)
            if not is_known:
                edgenode("join", "-", stdin=text)
                say("Joined the parent.")
            return
        except EdgenodeError as error:
            if said != (said := str(error)):
                say(f"Not joined yet, and will keep trying. {said}")
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def edgenode(*arguments: str, stdin: str = "", **environment: str) -> str:
    done = subprocess.run(
        [*EDGENODE, *arguments], input=stdin, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise EdgenodeError(done.stderr.strip().removeprefix("Error: "))
    return done.stdout


def say(words: str) -> None:
    print(words, file=sys.stderr, flush=True)


def main(arguments: list[str]) -> None:
    if arguments == ["run"]:
        tables = settings()
        if not (FOLDER / CONFIG_FILE).exists():
            create(tables["node"])
        with LocalNode(FOLDER) as local:
            set_up(local, tables)
        node_process = os.getpid()
        if any(os.environ.get(f"{_PREFIX}INVITATION{end}") for end in ("", "_FILE")) and os.fork() == 0:
            join(node_process)
            return
    os.execv(sys.executable, [*EDGENODE, *arguments])


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (EdgenodeError, OSError) as error:
        sys.exit(f"Error: {error}")
