"""Builds the design documents from `filters/couchdb`."""

import tomllib

from edgenode.model.canonical import Json
from edgenode.model.shipped import FILTERS
from edgenode.model.text import read_text

FORMAT = 1
"""The version of the layout of both databases, which is recorded in their `RULES_ID` documents."""
RULES_ID = "_design/edgenode"
VIEWS_ID = "_design/dicom"


def rules(database: str) -> Json:
    """The design document that validates writes to "catalog" or "objects"."""
    source = read_text(FILTERS / "couchdb" / f"validate_{database}.js")
    return {"_id": RULES_ID, "format": FORMAT, "validate_doc_update": source}


def views() -> Json:
    source = tomllib.loads(read_text(FILTERS / "couchdb" / "views.toml"))
    return {
        "_id": VIEWS_ID,
        # The node never reads these, so nobody should pay for them until somebody asks.
        "autoupdate": False,
        "views": {
            name: {
                "map": f"function (doc) {{\n{source['prelude']}{view['map']}\n}}",
                "reduce": view["reduce"],
            }
            for name, view in source["views"].items()
        },
    }
