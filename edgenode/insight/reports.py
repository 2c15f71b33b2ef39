"""Every report by name, alike for the command line and the console."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from edgenode.archive.local_node import LocalNode
from edgenode.insight import protocols, timing, workload
from edgenode.insight.dose import tables as dose_tables
from edgenode.insight.dose.levels import Level, read_levels
from edgenode.insight.dose.studies import StudyDose, gather
from edgenode.insight.exams import Exam, Selection, select
from edgenode.insight.tables import Table


@dataclass(frozen=True)
class ReportRequest:
    """The options of a request for reports. Data that several reports need is read once, on first use."""

    local: LocalNode
    selection: Selection
    by: Sequence[str] = ()
    parameters: Sequence[str] = ()
    quantities: Sequence[str] = ()

    @cached_property
    def exams(self) -> list[Exam]:
        return select(self.local.archive, self.selection)

    @cached_property
    def doses(self) -> list[StudyDose]:
        return gather(self.local.archive, self.exams)

    @cached_property
    def levels(self) -> list[Level]:
        return read_levels(self.local.folder)

    @cached_property
    def quality(self) -> tuple[Table, Table]:
        return protocols.assess(
            self.local.archive, self.exams, self.parameters, self.by, self.selection.private
        )

    @cached_property
    def series(self) -> list[workload.Series]:
        return workload.acquired_series(self.local.archive, self.exams)

    @cached_property
    def delays(self) -> Table:
        return timing.delays(self.local.archive, self.exams)


REPORTS: dict[str, Callable[[ReportRequest], Table]] = {
    "dose": lambda asked: dose_tables.by_study(asked.doses, asked.levels),
    "dose-events": lambda asked: dose_tables.by_event(asked.doses),
    "dose-patients": lambda asked: dose_tables.by_patient(asked.doses),
    "dose-levels": lambda asked: dose_tables.distributions(asked.doses, asked.levels, asked.quantities),
    "protocols": lambda asked: asked.quality[0],
    "outliers": lambda asked: asked.quality[1],
    "workload": lambda asked: workload.volumes(asked.series, asked.by),
    "plates": lambda asked: workload.plates(asked.local.archive, asked.exams),
    "procedures": lambda asked: timing.procedures(asked.local.archive, asked.exams, asked.selection),
    "turnaround": lambda asked: timing.turnaround(asked.delays),
    "turnaround-studies": lambda asked: asked.delays,
}
