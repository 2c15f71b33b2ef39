"""The one table of every route on the HTTP port, by the permission that it needs."""

from collections.abc import Mapping, Sequence

from aiohttp.web import RouteDef, get, post

from edgenode.web.access import Permission
from edgenode.web.console import assets, people, sign_in

Table = Mapping[Permission, Sequence[RouteDef]]

ROUTES: Table = {
    Permission.PUBLIC: [
        get("/static/{name}", assets.serve),
        get("/sign-in", sign_in.form),
        post("/sign-in", sign_in.submit),
        post("/sign-out", sign_in.sign_out),
        post("/language", sign_in.choose_language),
    ],
    Permission.STATUS: [
        get("/account", people.own_account),
        post("/account/password", people.change_own_password),
    ],
    Permission.MANAGE: [
        get("/accounts", people.listing),
        post("/accounts", people.add_user),
        post("/accounts/{name}", people.change_user),
        post("/accounts/{name}/password", people.reset_password),
        post("/tokens", people.create_token),
        post("/tokens/{name}/revoke", people.revoke_token),
    ],
}
