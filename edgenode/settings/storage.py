from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.model.errors import BadSetting
from edgenode.settings.section import Section

DATABASE_NAME = r"[a-z][a-z0-9_-]{0,150}"


class StorageSettings(Section, frozen=True):
    """Where the catalog and the objects are kept. Change it with `edgenode migrate`."""

    table: ClassVar[str] = "storage"

    couchdb: Annotated[
        str,
        Meta(
            pattern=r"\A(https?://[^@?#\s]+)?\Z",
            description="CouchDB's address, with no credentials in it. Empty means the embedded store.",
        ),
    ] = ""
    databases: Annotated[
        str,
        Meta(
            pattern=rf"\A({DATABASE_NAME})?\Z",
            description="What the names of this node's databases on that server start with.",
        ),
    ] = ""

    def __post_init__(self) -> None:
        if self.couchdb and not self.databases:
            raise BadSetting("databases must be set with couchdb. `edgenode migrate --couchdb` sets both")
