"""Every route on the HTTP port, listed under the permission that it needs."""

from collections.abc import Mapping, Sequence

from aiohttp.web import RouteDef, get, post

from edgenode.web import monitoring, ohif, orders_api, search_api
from edgenode.web.access import Permission
from edgenode.web.console import assets, home, inbox, sign_in
from edgenode.web.console.admin import accounts, alerts, audit, devices, lifecycle, links, verification
from edgenode.web.console.insight import statistics
from edgenode.web.console.reading import pictures, reports, templates, viewer, worklist
from edgenode.web.console.research import cohort, projects, release, review, subjects
from edgenode.web.console.study import (
    attachments,
    cases,
    corrections,
    documents,
    orders,
    studies,
    tag_search,
    uploads,
)
from edgenode.web.dicomweb import routes as dicomweb
from edgenode.web.patient import handlers as patient

Table = Mapping[Permission, Sequence[RouteDef]]

# A study's key is `site:UID`, and a UID may hold anything.
_STUDY = "/studies/{study:[^/:]+:[^/]+}"
_INSTANCE = _STUDY + "/instances/{digest}"
_PROJECT = "/research/{project}"

ROUTES: Table = {
    Permission.PUBLIC: [
        *monitoring.PUBLIC_ROUTES,
        get("/static/{name:.+}", assets.serve),
        get("/sign-in", sign_in.form),
        post("/sign-in", sign_in.submit),
        post("/sign-out", sign_in.sign_out),
        post("/language", sign_in.choose_language),
        get("/share/{secret}/{name:.*}", patient.visit),
        post("/share/{secret}/{name:.*}", patient.enter_pin),
    ],
    Permission.STATUS: [
        *monitoring.STATUS_ROUTES,
        get("/", inbox.page),
        get("/status", home.page),
        get("/account", accounts.own_account),
        post("/account/password", accounts.change_own_password),
    ],
    Permission.VIEW: [
        *dicomweb.VIEW_ROUTES,
        *ohif.VIEW_ROUTES,
        *search_api.VIEW_ROUTES,
        *orders_api.VIEW_ROUTES,
        *statistics.VIEW_ROUTES,
        get("/search", tag_search.page),
        get("/search/export", tag_search.export),
        get("/studies", studies.listing),
        get(_STUDY, studies.show),
        get(_STUDY + "/zip", studies.as_zip),
        get(_STUDY + "/thumbnail", pictures.thumbnail),
        get(_STUDY + "/viewer", viewer.page),
        get(_STUDY + "/images", viewer.images),
        get(_INSTANCE, documents.show),
        get(_INSTANCE + "/tags", documents.tags),
        get(_INSTANCE + "/file", documents.as_file),
        get(_INSTANCE + "/preview", pictures.preview),
        get(_INSTANCE + "/frames/{number}", pictures.frame),
        get(_STUDY + "/frames", pictures.frames),
        get(_INSTANCE + "/first/{number}", pictures.first_picture),
        get(_INSTANCE + "/video", pictures.clip),
        get(_INSTANCE + "/key-images/{number}", documents.key_image),
        get(_STUDY + "/attachments/{attachment}", attachments.show),
        get("/reading", worklist.page),
        get("/cases/{handle}", cases.by_handle),
        post(_STUDY + "/acknowledge", cases.acknowledge),
        post(_STUDY + "/accept", cases.accept_referral),
    ],
    Permission.STORE: [
        *dicomweb.STORE_ROUTES,
        *orders_api.STORE_ROUTES,
        get("/orders", orders.listing),
        post("/orders", orders.create),
        get("/orders/new", orders.form),
        post("/orders/cancel", orders.cancel),
        get("/studies/upload", uploads.page),
        get("/studies/photos", uploads.photos_page),
        post("/studies/upload", uploads.store),
        get(_STUDY + "/copy", patient.page),
        get(_STUDY + "/copy/zip", patient.as_zip),
        get(_STUDY + "/copy/pdf", patient.as_pdf),
        post(_STUDY + "/share", patient.share),
        post(_STUDY + "/share/revoke", patient.revoke),
        post(_STUDY + "/urgent", studies.set_urgent),
        post(_STUDY + "/pin", studies.set_pinned),
        post(_STUDY + "/fetch", studies.fetch),
    ],
    Permission.ANNOTATE: [
        post(_STUDY + "/notes", attachments.add_note),
        post(_STUDY + "/attachments", attachments.add_file),
    ],
    Permission.CORRECT: [
        get("/corrections", corrections.listing),
        post("/corrections/undo", corrections.undo),
        get(_STUDY + "/corrections", corrections.form),
        post(_STUDY + "/corrections", corrections.correct),
        post(_STUDY + "/merge", corrections.merge),
        post(_STUDY + "/retract", corrections.retract),
        post(_STUDY + "/restore", corrections.restore),
        post(_STUDY + "/need", cases.set_needed),
        post(_STUDY + "/order", cases.link_order),
        post(_STUDY + "/refer", cases.refer),
        post(_STUDY + "/same-patient", cases.link_patient),
    ],
    Permission.REPORT: [
        get(_STUDY + "/report", reports.editor),
        post(_STUDY + "/report", reports.sign),
        post(_STUDY + "/draft", reports.save_draft),
        post(_STUDY + "/confirm", reports.confirm),
        post(_STUDY + "/claim", worklist.claim),
        post(_STUDY + "/release", worklist.release),
        post(_STUDY + "/decline", worklist.decline),
        post("/account/reader", accounts.change_own_profile),
        get("/templates", templates.page),
        post("/templates", templates.save),
    ],
    Permission.RESEARCH: [
        get("/research", projects.listing),
        get("/research-copies", projects.copies),
        get("/research-exports", release.exports),
        post("/research-exports", release.freeze),
        get("/research-exports/{number}", release.one_export),
        get(_PROJECT, projects.show),
    ],
    Permission.COORDINATE: [
        get(_PROJECT + "/cohort", cohort.show),
        post(_PROJECT + "/cohort", cohort.save),
        get(_PROJECT + "/subjects", subjects.show),
        post(_PROJECT + "/enrol", subjects.enrol),
        post(_PROJECT + "/opt-out", subjects.opt_out),
        post(_PROJECT + "/merge", subjects.merge),
        post(_PROJECT + "/split", subjects.split),
        get(_PROJECT + "/sign-off", release.waiting),
        post(_PROJECT + "/sign-off", release.decide),
        get(_PROJECT + "/sign-off/{item}", release.picture),
    ],
    Permission.KEYS: [post(_PROJECT + "/key-table", subjects.key_table)],
    Permission.REVIEW: [
        get(_PROJECT + "/preview", projects.before_and_after),
        get(_PROJECT + "/items/{item}", review.show),
        post(_PROJECT + "/items/{item}", review.decide),
        get(_PROJECT + "/items/{item}/picture", review.picture),
        post(_PROJECT + "/masks/{mask}/remove", review.remove_mask),
    ],
    Permission.MANAGE: [
        post(_STUDY + "/erase", corrections.erase),
        post(_STUDY + "/assign", worklist.assign),
        get("/alerts", alerts.page),
        post("/alerts", alerts.add),
        post("/alerts/{name}/test", alerts.send_test),
        post("/alerts/{name}/remove", alerts.remove),
        post("/pools", accounts.add_pool),
        post("/pools/{name}/remove", accounts.remove_pool),
        post("/accounts/{name}/scope", accounts.set_scope),
        post("/research", projects.create),
        post(_PROJECT + "/policy", projects.set_policy),
        post("/research-consent", projects.set_consent),
        post(_PROJECT, projects.change),
        post(_PROJECT + "/reidentify", projects.reidentify),
        get("/changes", lifecycle.show),
        post("/changes", lifecycle.carry_out),
        get("/lost", lifecycle.lost),
        get("/links", links.form),
        post("/invitations", links.invite),
        post("/links", links.join_parent),
        get("/links/{name}", links.show),
        post("/links/{name}/scope", links.set_scope),
        post("/links/{name}/revoke", links.revoke),
        get("/devices", devices.listing),
        post("/devices", devices.register),
        get("/devices/calls", devices.show),
        post("/devices/remove", devices.remove),
        get("/verification", verification.listing),
        post("/verification", verification.start),
        get("/verification/{run}", verification.show),
        get("/audit", audit.listing),
        get("/audit/export", audit.export),
        get("/accounts", accounts.listing),
        post("/accounts", accounts.add_user),
        post("/accounts/{name}", accounts.change_user),
        post("/accounts/{name}/password", accounts.reset_password),
        post("/tokens", accounts.create_token),
        post("/tokens/{name}/revoke", accounts.revoke_token),
    ],
}

SCOPED: frozenset[object] = frozenset(
    {
        *(route.handler for route in (*dicomweb.VIEW_ROUTES, *ohif.VIEW_ROUTES, *search_api.VIEW_ROUTES)),
        *(inbox.page, accounts.own_account, accounts.change_own_password, accounts.change_own_profile),
        *(tag_search.page, tag_search.export, studies.listing, studies.show, studies.as_zip, cases.by_handle),
        *(viewer.page, pictures.thumbnail, viewer.images, pictures.preview, pictures.frame),
        *(pictures.frames, pictures.first_picture, pictures.clip, documents.key_image),
        *(documents.show, documents.tags, documents.as_file),
        *(attachments.show, attachments.add_note, attachments.add_file),
        *(worklist.page, worklist.claim, worklist.release, worklist.decline),
        *(reports.editor, reports.sign, reports.save_draft, reports.confirm, templates.page, templates.save),
    }
)
"""The handlers that an account with a scope may reach. Every other one is closed to it.

The guard checks the study in a console address. A handler here must limit any other that it shows, by
`context.visible_to` or `context.may_see`.
"""
