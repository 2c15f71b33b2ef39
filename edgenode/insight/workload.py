"""Workload: how many studies were done, and how often each CR plate was used."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edgenode.archive.archive import Archive
from edgenode.archive.find import Query, scan
from edgenode.insight.dose.from_images import TIME_FIELDS, acquired
from edgenode.insight.exams import DEVICE_FIELDS, Exam, device_of, in_batches, label, numbers, tag, text
from edgenode.insight.tables import Row, Table, chosen, grouped
from edgenode.model import typed
from edgenode.model.names import fold, physician_key

_COUNT = "NumberOfSeriesRelatedInstances"


@dataclass(frozen=True, slots=True)
class Series:
    """One acquired series, as the workload report counts it."""

    exam: Exam
    modality: str
    device: str
    instances: int


GROUPINGS: dict[str, Callable[[Series], str]] = {
    "day": lambda one: one.exam.when,
    "month": lambda one: one.exam.when[:7],
    "modality": lambda one: one.modality,
    "device": lambda one: one.device,
    "site": lambda one: one.exam.site,
    "physician": lambda one: one.exam.physician,
}


def acquired_series(archive: Archive, exams: Sequence[Exam]) -> list[Series]:
    """Lists the series of these studies, without reports and the like unless a study has nothing else."""
    found: list[Series] = []
    for batch in in_batches(exams):
        query = Query("series", fields=("Modality", _COUNT, *DEVICE_FIELDS), studies=batch)
        for hit in scan(archive, query):
            header = hit.attributes
            found.append(
                Series(
                    batch[hit.study], text(header, "Modality"), device_of(header), int(text(header, _COUNT))
                )
            )
    with_images = {one.exam.uid for one in found if one.modality not in typed.ADDED_MODALITIES}
    return [
        one for one in found if one.modality not in typed.ADDED_MODALITIES or one.exam.uid not in with_images
    ]


def volumes(series: Sequence[Series], by: Sequence[str]) -> Table:
    """Counts studies by the groupings in `by`: by time if that comes first, else the busiest first."""
    names = chosen(by, GROUPINGS) or ["month"]
    readers = [(GROUPINGS[name], physician_key if name == "physician" else fold) for name in names]
    groups = grouped(series, lambda one: tuple(same(read(one)) for read, same in readers))
    rows: list[Row] = [
        {
            **{name: GROUPINGS[name](alike[0]) for name in names},
            "studies": len({one.exam.uid for one in alike}),
            "patients": len({one.exam.patient for one in alike}),
            "series": len(alike),
            "instances": sum(one.instances for one in alike),
        }
        for _, alike in sorted(groups.items())
    ]
    if names[0] not in ("day", "month"):
        rows.sort(key=lambda row: -row["studies"])
    return Table((*names, "studies", "patients", "series", "instances"), rows)


def plates(archive: Archive, exams: Sequence[Exam]) -> Table:
    """Counts the exposures of each CR plate, the most used first. A reprocessed image counts once."""
    uses: list[Row] = []
    for batch in in_batches(exams):
        fields = ("PlateID", "CassetteID", "ExposuresOnPlate", *TIME_FIELDS)
        for hit in scan(archive, Query("instance", {"Modality": "CR"}, fields, studies=batch)):
            header, exam = hit.attributes, batch[hit.study]
            if plate := label(header, "PlateID", "CassetteID"):
                counter = int(max(numbers(header[tag("ExposuresOnPlate")]), default=0))
                exposure = (exam.uid, counter, acquired(header) or hit.digest)
                uses.append(
                    {"plate": (exam.site, plate), "exposure": exposure, "counter": counter, "exam": exam}
                )
    rows: list[Row] = []
    for (site, plate), own in sorted(grouped(uses, lambda use: use["plate"]).items()):
        dates = [use["exam"].when for use in own if use["exam"].day]
        rows.append(
            {
                "site": site,
                "plate": plate,
                "exposures": len({use["exposure"] for use in own}),
                "counter": max(use["counter"] for use in own) or None,
                "first": min(dates, default=""),
                "last": max(dates, default=""),
            }
        )
    rows.sort(key=lambda row: -row["exposures"])
    return Table(("site", "plate", "exposures", "counter", "first", "last"), rows)
