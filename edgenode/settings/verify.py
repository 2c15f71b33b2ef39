from typing import Annotated, ClassVar, Literal

from msgspec import Meta, field

from edgenode.settings.dicom import AE_TITLE
from edgenode.settings.section import Port, Section

Method = Literal["auto", "get", "move", "dicomweb"]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]

_CLOCK = r"([01][0-9]|2[0-3]):[0-5][0-9]"
# What archives add or change as they store, forward and compress, none of which alters the record.
_HARMLESS = (
    "SpecificCharacterSet",
    "LengthToEnd",
    "RecognitionCode",
    "QueryRetrieveLevel",
    "RetrieveAETitle",
    "RetrieveURL",
    "InstanceAvailability",
    "StorageMediaFileSetID",
    "StorageMediaFileSetUID",
    "InstanceCoercionDateTime",
    "OriginalAttributesSequence",
    "ContributingEquipmentSequence",
    "DerivationDescription",
    "DerivationCodeSequence",
    "ModalitiesInStudy",
    "NumberOfStudyRelatedSeries",
    "NumberOfStudyRelatedInstances",
    "NumberOfSeriesRelatedInstances",
)


class VerifySettings(Section, frozen=True):
    """Comparing this node with other archives: `edgenode verify`, and its runs in quiet hours."""

    table: ClassVar[str] = "verify"

    expected: Annotated[
        list[str],
        Meta(
            description="Attributes whose differences are harmless: keywords, tags, (0029,xxxx) or private."
        ),
    ] = field(default_factory=lambda: list(_HARMLESS))
    method: Annotated[Method, Meta(description="How to retrieve: auto, get, move or dicomweb.")] = "auto"
    move_aet: Annotated[
        str,
        Meta(
            pattern=rf"\A{AE_TITLE}\Z", description="The AE title that C-MOVE sends to. Not the node's own."
        ),
    ] = "EDGEVERIFY"
    move_port: Annotated[Port, Meta(description="That destination's port, open only during a run.")] = 11113
    archives: Annotated[
        list[str],
        Meta(description="The AE titles of the registered archives to compare with in quiet hours."),
    ] = field(default_factory=list)
    quiet_hours: Annotated[
        str,
        Meta(
            pattern=rf"\A{_CLOCK}-{_CLOCK}\Z",
            description="When scheduled runs start and must stop, in local time, such as 22:30-05:00.",
        ),
    ] = "01:00-05:00"
    weekdays: Annotated[
        list[Weekday],
        Meta(description='The days of scheduled runs, such as ["sat", "sun"]. Empty: every day.'),
    ] = field(default_factory=list)
    recent_days: Annotated[
        int, Meta(ge=0, le=36500, description="Those runs cover studies of the last N days. 0: all.")
    ] = 0
    study_percent: Annotated[
        float, Meta(gt=0, le=100, description="The share of studies in each such run, drawn anew each time.")
    ] = 10
    image_percent: Annotated[
        float, Meta(ge=0, le=100, description="The share of their images whose contents are compared.")
    ] = 10
    keep_runs: Annotated[int, Meta(ge=1, description="How many runs are kept, with what they found.")] = 100
