"""The one table of every route on the HTTP port, by the permission that it needs."""

from collections.abc import Mapping, Sequence

from aiohttp.web import RouteDef, get, post

from edgenode.web import monitoring, ohif, search_api
from edgenode.web import orders as orders_api
from edgenode.web.access import Permission
from edgenode.web.console import (
    assets,
    corrections,
    documents,
    home,
    insight,
    links,
    orders,
    people,
    reading,
    research,
    review,
    sign_in,
    studies,
    tag_search,
    trail,
    uploads,
    verification,
    viewer,
    visit,
)
from edgenode.web.dicomweb import routes as dicomweb

Table = Mapping[Permission, Sequence[RouteDef]]

# A study's key is `site:UID`, and a UID may hold anything.
_STUDY = "/studies/{study:[^/:]+:[^/]+}"
_INSTANCE = _STUDY + "/instances/{digest}"
_PROJECT = "/research/{project}"

ROUTES: Table = {
    Permission.PUBLIC: [
        *monitoring.PUBLIC_ROUTES,
        get("/static/{name}", assets.serve),
        get("/sign-in", sign_in.form),
        post("/sign-in", sign_in.submit),
        post("/sign-out", sign_in.sign_out),
        post("/language", sign_in.choose_language),
    ],
    Permission.STATUS: [
        *monitoring.STATUS_ROUTES,
        get("/", home.page),
        get("/account", people.own_account),
        post("/account/password", people.change_own_password),
    ],
    Permission.VIEW: [
        *dicomweb.VIEW_ROUTES,
        *ohif.VIEW_ROUTES,
        *search_api.VIEW_ROUTES,
        *orders_api.VIEW_ROUTES,
        *insight.VIEW_ROUTES,
        get("/search", tag_search.page),
        get("/search/export", tag_search.export),
        get("/studies", studies.listing),
        get(_STUDY, studies.show),
        get(_STUDY + "/zip", studies.as_zip),
        get(_STUDY + "/thumbnail", viewer.thumbnail),
        get(_STUDY + "/viewer", viewer.page),
        get(_STUDY + "/images", viewer.images),
        get(_INSTANCE, documents.show),
        get(_INSTANCE + "/tags", documents.tags),
        get(_INSTANCE + "/file", documents.as_file),
        get(_INSTANCE + "/preview", viewer.preview),
        get(_INSTANCE + "/frames/{number}", viewer.frame),
        get(_STUDY + "/attachments/{attachment}", visit.show),
        get("/reading", reading.worklist),
    ],
    Permission.STORE: [
        *dicomweb.STORE_ROUTES,
        *orders_api.STORE_ROUTES,
        get("/orders", orders.listing),
        post("/orders", orders.create),
        get("/orders/new", orders.form),
        post("/orders/cancel", orders.cancel),
        get("/studies/upload", uploads.page),
        post("/studies/upload", uploads.store),
        post(_STUDY + "/urgent", studies.set_urgent),
        post(_STUDY + "/pin", studies.set_pinned),
        post(_STUDY + "/fetch", studies.fetch),
        post(_STUDY + "/notes", visit.add_note),
        post(_STUDY + "/attachments", visit.add_file),
    ],
    Permission.CORRECT: [
        get("/corrections", corrections.listing),
        post("/corrections/undo", corrections.undo),
        get(_STUDY + "/corrections", corrections.form),
        post(_STUDY + "/corrections", corrections.correct),
        post(_STUDY + "/merge", corrections.merge),
        post(_STUDY + "/retract", corrections.retract),
        post(_STUDY + "/restore", corrections.restore),
    ],
    Permission.REPORT: [
        get(_STUDY + "/report", reading.editor),
        post(_STUDY + "/report", reading.sign),
        post(_STUDY + "/draft", reading.save_draft),
    ],
    Permission.RESEARCH: [
        get("/research", research.listing),
        get("/research-copies", research.copies),
        get(_PROJECT, research.show),
    ],
    Permission.REVIEW: [
        get(_PROJECT + "/preview", research.before_and_after),
        get(_PROJECT + "/items/{item}", review.show),
        post(_PROJECT + "/items/{item}", review.decide),
        get(_PROJECT + "/items/{item}/picture", review.picture),
        post(_PROJECT + "/masks/{mask}/remove", review.remove_mask),
    ],
    Permission.MANAGE: [
        post(_STUDY + "/erase", corrections.erase),
        post("/research", research.create),
        post("/research-consent", research.set_consent),
        post(_PROJECT, research.change),
        post(_PROJECT + "/reidentify", research.reidentify),
        get("/links", links.form),
        post("/invitations", links.invite),
        post("/links", links.join_parent),
        get("/links/{name}", links.show),
        post("/links/{name}/scope", links.set_scope),
        post("/links/{name}/revoke", links.revoke),
        get("/verification", verification.listing),
        post("/verification", verification.start),
        get("/verification/{run}", verification.show),
        get("/audit", trail.listing),
        get("/audit/export", trail.export),
        get("/accounts", people.listing),
        post("/accounts", people.add_user),
        post("/accounts/{name}", people.change_user),
        post("/accounts/{name}/password", people.reset_password),
        post("/tokens", people.create_token),
        post("/tokens/{name}/revoke", people.revoke_token),
    ],
}
