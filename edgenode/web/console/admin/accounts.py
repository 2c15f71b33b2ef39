"""Pages for changing one's own password, and for managing accounts and tokens."""

import asyncio
from typing import Any

from aiohttp import web

from edgenode.model.errors import BadCall, Refused
from edgenode.model.message import N_
from edgenode.web import accounts, readers
from edgenode.web.access import ROLES
from edgenode.web.console import pages, sign_in
from edgenode.web.console.admin.links import selector_from, selector_text
from edgenode.web.context import audited, caller_of, local_node_of


async def own_account(request: web.Request) -> web.Response:
    profile = await asyncio.to_thread(readers.profile_of, local_node_of(request), caller_of(request).name)
    return pages.render(request, "account.html", profile=profile)


async def change_own_profile(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), caller_of(request).name
    if not caller_of(request).is_person:
        raise Refused("Only a person who has signed in can do this.")
    away, registration = "away" in fields, fields.get("registration", "").strip()
    await asyncio.to_thread(
        readers.change_profile, local_node_of(request), name, away=away, registration=registration
    )
    await audited(
        request,
        "configure",
        detail=f"account {name}: {'away' if away else 'present'}, registration {registration}",
    )
    return pages.redirect(request, "/account", N_("It is saved."))


async def change_own_password(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), caller_of(request).name
    if not caller_of(request).is_person:
        raise Refused("Only a person who has signed in can do this.")
    if fields.get("new") != fields.get("again"):
        raise BadCall("The two new passwords differ. Type them again.")
    right, wait = await sign_in.try_password(request, name, fields.get("old", ""))
    if wait:
        raise BadCall("Too many tries. Wait a few minutes.")
    if not right:
        raise BadCall("The current password is wrong.")
    db = local_node_of(request).private
    summary = await asyncio.to_thread(accounts.change_user, db, name, password=fields.get("new", ""))
    await audited(request, "configure", detail=summary)
    response = pages.redirect(request, "/account", N_("Your password is changed."))
    return await sign_in.with_new_session(request, name, response)


async def listing(request: web.Request) -> web.Response:
    local = local_node_of(request)

    def gather() -> dict[str, Any]:
        users = accounts.users(local.private)
        return {
            "users": users,
            "tokens": accounts.tokens(local.private),
            "profiles": {user.name: readers.profile_of(local, user.name) for user in users},
            "pools": readers.pools(local),
        }

    values = await asyncio.to_thread(gather)
    return pages.render(
        request, "accounts.html", role_names=list(ROLES), selector_text=selector_text, **values
    )


async def set_scope(request: web.Request) -> web.Response:
    fields, name = await pages.form_of(request), request.match_info["name"]
    physicians = [line.strip() for line in fields.get("physicians", "").splitlines() if line.strip()]
    scope = readers.AccountScope(physicians, selector_from(fields), fields.getall("pool", []))
    is_limited = "limited" in fields or scope != readers.AccountScope()
    await asyncio.to_thread(
        readers.change_profile, local_node_of(request), name, scope=scope if is_limited else None
    )
    await audited(
        request, "configure", detail=f"account {name} given {'a new' if is_limited else 'no'} scope"
    )
    return pages.redirect(request, "/accounts", N_("The account is changed."))


async def add_pool(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    pool = readers.Pool(fields.get("name", "").strip(), selector_from(fields))
    await asyncio.to_thread(readers.add_pool, local_node_of(request), pool)
    await audited(request, "configure", detail=f"pool {pool.name} set")
    return pages.redirect(request, "/accounts", N_("It is saved."))


async def remove_pool(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await asyncio.to_thread(readers.remove_pool, local_node_of(request), name)
    await audited(request, "configure", detail=f"pool {name} removed")
    return pages.redirect(request, "/accounts", N_("It is saved."))


async def add_user(request: web.Request) -> web.Response:
    fields, password = await pages.form_of(request), accounts.new_password()
    name, role, full_name = (fields.get(key, "") for key in ("name", "role", "full_name"))
    scope = readers.AccountScope(pools=[fields["pool"]]) if fields.get("pool") else None
    user = await asyncio.to_thread(
        readers.add_account, local_node_of(request), name, role, password, full_name, scope
    )
    await audited(request, "configure", detail=f"account {user.name} added as {role}")
    return pages.render(request, "secret.html", kind="password", name=user.name, secret=password)


async def change_user(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    summary = await asyncio.to_thread(
        readers.change_account,
        local_node_of(request),
        request.match_info["name"],
        role=fields.get("role"),
        full_name=fields.get("full_name"),
        disabled="enabled" not in fields,
    )
    await audited(request, "configure", detail=summary)
    return pages.redirect(request, "/accounts", N_("The account is changed."))


async def reset_password(request: web.Request) -> web.Response:
    name, password = request.match_info["name"], accounts.new_password()
    summary = await asyncio.to_thread(
        accounts.change_user, local_node_of(request).private, name, password=password
    )
    await audited(request, "configure", detail=summary)
    return pages.render(request, "secret.html", kind="password", name=name, secret=password)


async def create_token(request: web.Request) -> web.Response:
    fields = await pages.form_of(request)
    name, role = fields.get("name", "").strip(), fields.get("role", "")
    secret = await asyncio.to_thread(accounts.create_token, local_node_of(request).private, name, role)
    await audited(request, "configure", detail=f"token {name} created as {role}")
    return pages.render(request, "secret.html", kind="token", name=name, secret=secret)


async def revoke_token(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    await asyncio.to_thread(accounts.revoke_token, local_node_of(request).private, name)
    await audited(request, "configure", detail=f"token {name} revoked")
    return pages.redirect(request, "/accounts", N_("The token is revoked."))
