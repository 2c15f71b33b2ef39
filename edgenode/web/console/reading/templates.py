"""Report templates. Each reader starts with the shipped ones, and may change, remove and add their own."""

import asyncio

import msgspec
from aiohttp import web

from edgenode.clinical.reports import MAX_SECTION_CHARS
from edgenode.model.errors import BadCall
from edgenode.model.message import N_
from edgenode.storage.sqlite import Database
from edgenode.web.console import pages
from edgenode.web.console.reading.worklist import reader_of
from edgenode.web.context import caller_of, local_node_of

MAX_TEMPLATES = 100
MAX_NAME_CHARS = 64
_SECTIONS = ("findings", "impression", "recommendation")
_MIGRATIONS = ("CREATE TABLE report_templates (user TEXT PRIMARY KEY, templates BLOB NOT NULL);",)
# Headings only. A template that said "normal" would say so of whatever the reader did not look at.
_SHIPPED = {
    N_("Chest X-ray"): N_(
        "Technique; Lungs; Pleura; Heart; Mediastinum and hila; Bones and soft tissues; Lines and tubes"
    ),
    N_("Obstetric ultrasound"): N_(
        "Number of fetuses; Cardiac activity and rate; Presentation; Placenta; Amniotic fluid; "
        "Biometry (CRL, BPD, HC, AC, FL); Gestational age; Estimated weight; Fetal anatomy; Cervix and adnexa"
    ),
    N_("Head CT"): N_(
        "Technique; Haemorrhage; Infarction; Mass effect and midline; Ventricles and cisterns; Skull; "
        "Sinuses, mastoids and orbits"
    ),
}

Templates = dict[str, dict[str, str]]


def templates_of(request: web.Request) -> Templates:
    """The caller's templates: the text of each section, by the template's name."""
    row = _table(request).one(
        "SELECT templates FROM report_templates WHERE user = ?", (caller_of(request).name,)
    )
    if row:
        return msgspec.json.decode(row[0], type=Templates)
    return {
        pages.translate(request, name): {
            "findings": "\n".join(
                f"{heading}: " for heading in pages.translate(request, headings).split("; ")
            )
        }
        for name, headings in _SHIPPED.items()
    }


async def page(request: web.Request) -> web.Response:
    templates = await asyncio.to_thread(templates_of, request)
    return pages.render(request, "templates.html", templates=templates, limit=MAX_SECTION_CHARS)


async def save(request: web.Request) -> web.Response:
    """Saves a template in the place of the one named `was`, or with `remove` only removes that one."""
    reader_of(request)
    fields, templates = await pages.form_of(request), await asyncio.to_thread(templates_of, request)
    name = " ".join(fields.get("name", "").split())
    templates.pop(fields.get("was", ""), None)
    if "remove" not in fields:
        if not 0 < len(name) <= MAX_NAME_CHARS or name in templates or len(templates) >= MAX_TEMPLATES:
            raise BadCall(
                "Give the template a short name of its own. You may have {limit} templates.",
                limit=MAX_TEMPLATES,
            )
        templates[name] = {section: fields.get(section, "").replace("\r\n", "\n") for section in _SECTIONS}
        if any(len(text) > MAX_SECTION_CHARS for text in templates[name].values()):
            raise BadCall("A section may have 20,000 characters. Shorten it.")
    values = (caller_of(request).name, msgspec.json.encode(dict(sorted(templates.items()))))
    await asyncio.to_thread(_table(request).execute, "REPLACE INTO report_templates VALUES (?, ?)", values)
    return pages.redirect(request, "/templates", N_("Your templates are saved."))


def _table(request: web.Request) -> Database:
    private = local_node_of(request).private
    private.ensure("report templates", _MIGRATIONS)
    return private
