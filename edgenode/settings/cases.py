from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.settings.section import Section

_YEAR = 365 * 24 * 60


class CaseSettings(Section, frozen=True):
    """Getting studies read: how long things may wait, what readers see, and how reports print."""

    table: ClassVar[str] = "cases"

    urgent_minutes: Annotated[
        float, Meta(gt=0, le=_YEAR, description="An urgent case is overdue after this long with no report.")
    ] = 60
    routine_hours: Annotated[
        float, Meta(gt=0, le=_YEAR / 60, description="Any other case is overdue after this long.")
    ] = 48
    claim_minutes: Annotated[
        float, Meta(gt=0, le=_YEAR, description="A claim expires after this long with no work on its report.")
    ] = 120
    acknowledge_minutes: Annotated[
        float,
        Meta(gt=0, le=_YEAR, description="Escalate a critical result this often, until it is acknowledged."),
    ] = 30
    share_priors: Annotated[
        int,
        Meta(
            ge=0,
            le=20,
            description="At a hub: give a case's readers this many earlier studies of its patient, from any "
            "clinic, until it is reported. 0: none.",
        ),
    ] = 0
    add_issuer: Annotated[
        bool,
        Meta(
            description="At a hub: files retrieved by DICOM or DICOMweb that have no Issuer of Patient ID "
            "get their site's name as one, so that workstations do not merge two clinics' patients."
        ),
    ] = False
    letterhead: Annotated[
        list[Annotated[str, Meta(max_length=200)]],
        Meta(max_length=8, description='The lines above a report printed here, as ["Name", "Address"].'),
    ] = []
