"""The role's decisions, as plain functions of the inventory and of what a node reports."""

import hashlib
import ipaddress
import json
import re
from collections.abc import Mapping
from pathlib import Path

ROLES = ("clinic", "regional", "national", "reader", "research")
_NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}"
_PSEUDONYM = r"p-[0-9a-f]{16}"
_LINK_KEYS = {
    "physicians": list,
    "filter": Mapping,
    "project": str,
    "own_studies": bool,
    "send_filter": Mapping,
    "via": str,
}
_PROJECT_KEYS = {"filter": Mapping, "profile": str, "exclude_heads": bool}
_KINDS = {list: "a list", Mapping: "a mapping", str: "text", bool: "true or false"}


def inventory_problems(name, hostvars):
    """Why this host cannot be deployed. A misspelt scope must never become a wider one."""
    host, problems = hostvars[name], []
    role, parents = host.get("edgenode_role"), host.get("edgenode_parents", {})
    if not re.fullmatch(_NAME, name):
        problems.append("A host's name has up to 63 letters, digits, '.', '_' and '-'.")
    if role not in ROLES:
        problems.append(f"Set edgenode_role to one of {', '.join(ROLES)}.")
    problems += _shape_problems("edgenode_parents", parents, _LINK_KEYS)
    problems += _shape_problems("edgenode_projects", host.get("edgenode_projects", {}), _PROJECT_KEYS)
    if problems:
        return problems
    for parent, link in parents.items():
        problems += _link_problems(name, role, parent, link or {}, hostvars)
    return problems


def _shape_problems(variable, entries, keys):
    if not isinstance(entries, Mapping):
        yield f"{variable} must be a mapping, as in `{variable}: {{NAME: {{}}}}`."
        return
    for name, entry in entries.items():
        if not isinstance(name, str) or not re.fullmatch(_NAME, name):
            yield f"{variable}: {name} is not a name. Use letters, digits, '.', '_' and '-', in quotes."
        elif not isinstance({} if entry is None else entry, Mapping):
            yield f"{variable}.{name} must be a mapping, or empty."
        else:
            for key, value in (entry or {}).items():
                if key not in keys:
                    yield f"{variable}.{name}.{key} is unknown. Known here: {', '.join(keys)}."
                elif not isinstance(value, keys[key]) or value in ([], "", {}):
                    yield f"{variable}.{name}.{key} must be {_KINDS[keys[key]]}, and not empty."


def _link_problems(name, role, parent, link, hostvars):
    if parent == name or parent not in hostvars:
        yield f"The parent {parent} must be another host of the inventory."
        return
    if not (link.get("via") or hostvars[parent].get("edgenode_address")):
        yield f"Give {parent} an edgenode_address: the HOST:PORT at which its children reach it."
    if "project" in link:
        if link["project"] not in hostvars[parent].get("edgenode_projects", {}):
            yield f"The project {link['project']} is not among the edgenode_projects of {parent}."
    elif role == "research":
        yield f"A research site must get no identities. Name a project for its link to {parent}."
    elif role == "reader" and not {"physicians", "filter"} & link.keys():
        yield f"This reader would get nothing from {parent}. Name physicians, or a filter."


def release(wheels, extras):
    """What a wheelhouse installs. Its name changes with the code, the dependencies and the extras."""
    names = [Path(wheel).name for wheel in wheels]
    versions = dict(name.split("-")[:2] for name in names)
    if len(versions) < len(names) or not {"edgenode", "pip"} <= versions.keys():
        raise ValueError(
            "edgenode_wheelhouse must hold edgenode, pip, and one wheel of each dependency. "
            "Build it anew with `make wheelhouse`."
        )
    path = {name.split("-")[0]: wheel for name, wheel in zip(names, wheels, strict=True)}
    digest = hashlib.sha256(Path(path["edgenode"]).read_bytes() + json.dumps([names, extras]).encode())
    return {
        "name": f"{versions.pop('edgenode')}-{digest.hexdigest()[:12]}",
        "edgenode": path["edgenode"],
        "pip": path["pip"],
        "pins": "".join(f"{package}=={version}\n" for package, version in versions.items()),
    }


def links(name, hostvars):
    """One record for each parent, with the options of the commands that make and keep the link."""
    host, found = hostvars[name], []
    home = f"/opt/{_instance(host)}"
    for parent, given in host.get("edgenode_parents", {}).items():
        link, above = given or {}, _instance(hostvars[parent])
        scope_file, send_file = f"/opt/{above}/filters/child-{name}", f"{home}/filters/parent-{parent}"
        # Always stated, so that a link does not depend on the order in which the inventory was edited.
        sends = link.get("own_studies", host["edgenode_role"] not in ("reader", "research"))
        scope = ["--own-studies" if sends and "project" not in link else "--no-own-studies"]
        scope += [f"--physician={physician}" for physician in link.get("physicians", [])]
        scope += [f"--filter={scope_file}"] if "filter" in link else []
        files = [(parent, scope_file, link.get("filter")), (name, send_file, link.get("send_filter"))]
        found.append(
            {
                "parent": parent,
                "command": f"/usr/local/bin/{above}",
                "address": link.get("via") or hostvars[parent]["edgenode_address"],
                "project": link.get("project", ""),
                "scope": scope,
                "send": [f"--filter={send_file}"] if "send_filter" in link else [],
                "files": [{"host": at, "path": path, "filter": body} for at, path, body in files if body],
            }
        )
    addresses = {link["address"] for link in found}
    return [{**link, "other_addresses": sorted(addresses - {link["address"]})} for link in found]


def link_plan(link, name, at_parent, at_child, replace):
    """Whether to enrol, given `peer list` at both ends. A used invitation displaces whoever had the name."""
    parent = link["parent"]
    above = next((p for p in at_parent if p["name"] == name and p["state"] != "invited"), None)
    below = _link_at_child(link, [peer for peer in at_child if peer["side"] == "parent"])
    plan = {"join": False, "problem": "", "above": above, "below": below}
    if name in re.split(r"[,\s]+", replace):
        return {**plan, "join": True}
    if any(peer and peer["state"] == "revoked" for peer in (above, below)):
        problem = f"The link to {parent} was revoked."
    elif not above:
        return {**plan, "join": True}
    elif not below:
        problem = f"{parent} is linked to a node named {name}, but this machine holds no such link."
    elif link["project"] != "".join(re.findall(r"\Aproject ([^;]+)", above["scope"])):
        problem = f"The link to {parent} was made for another project, or for none."
    else:
        return plan
    return {**plan, "problem": f"{problem} To enrol this machine anew, run with -e edgenode_replace={name}."}


def _link_at_child(link, parents):
    if not link["project"]:
        return next((peer for peer in parents if peer["name"] == link["parent"]), None)
    # A link to a project is named by a pseudonym, so it is known by its address, or as the one left over.
    found = [peer for peer in parents if re.fullmatch(_PSEUDONYM, peer["name"]) and peer["state"] == "linked"]
    found = [peer for peer in found if peer["address"] not in link["other_addresses"]]
    same = [peer for peer in found if peer["address"] == link["address"]]
    return same[0] if same else found[0] if len(found) == 1 else None


def project_commands(wanted, listed, home):
    """The `project` commands that bring a node's projects in line with the inventory."""
    present, commands = {project["name"]: project for project in listed}, []
    for name, given in wanted.items():
        project, now = given or {}, present.get(name)
        selector = [f"--filter={home}/filters/project-{name}"]
        profile = project.get("profile", "default")
        heads = ["--exclude-heads"] if project.get("exclude_heads") else []
        if not now:
            commands.append(["create", name, *selector, f"--profile={profile}", *heads])
            continue
        if bool(heads) != (now["heads"] == "excluded"):
            raise ValueError(f"exclude_heads of project {name} cannot change. Make a new project.")
        changes = selector if json.loads(now["filter"]) != project.get("filter", {}) else []
        changes += [f"--profile={profile}"] if now["profile"] != profile else []
        commands += [["set", name, *changes]] if changes else []
    return commands


def unlisted_children(peers, name, hostvars):
    """Those that still get data from this node, though the inventory does not link them to it."""
    return [
        peer["name"]
        for peer in peers
        if (peer["side"], peer["state"]) == ("child", "linked")
        and not (peer["name"] in hostvars and name in hostvars[peer["name"]].get("edgenode_parents", {}))
    ]


def health_url(settings):
    listen, http = settings["node"]["listen"], settings.get("http", {})
    try:
        is_loopback = ipaddress.ip_address(listen).is_loopback
    except ValueError:
        is_loopback = listen == "localhost"
    scheme = "http" if is_loopback and not http.get("certificate") else "https"
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen, listen)
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{http.get('port', 8080)}/healthz"


def has_low_port(settings):
    ports = [value for table in settings.values() for key, value in table.items() if key.endswith("port")]
    return any(0 < port < 1024 for port in ports)


def _instance(host):
    return host.get("edgenode_instance", "edgenode")


class FilterModule:
    def filters(self):
        functions = (inventory_problems, release, links, link_plan, project_commands, unlisted_children)
        return {f"edgenode_{f.__name__}": f for f in (*functions, health_url, has_low_port)}
