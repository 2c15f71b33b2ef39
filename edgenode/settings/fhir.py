from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section


class FhirSettings(Section, frozen=True):
    """FHIR R4, read-only, under /fhir on the HTTP port."""

    table: ClassVar[str] = "fhir"

    enabled: Annotated[bool, Meta(description="Answer FHIR requests that have a token.")] = False
