"""The C-ECHO and C-STORE SCP."""

from edgenode.archive.ingest import Source, intake
from edgenode.dimse.commands import Status
from edgenode.dimse.session import Session
from edgenode.dimse.wire import DimseMessage
from edgenode.model.errors import OutOfSpace
from edgenode.runtime.one_core import on_one_core
from edgenode.settings.dicom import DicomSettings
from edgenode.settings.screening import ScreeningSettings


def echo(session: Session, request: DimseMessage) -> None:
    session.association.respond(request, Status.SUCCESS)


def store(session: Session, request: DimseMessage) -> None:
    association = session.association
    context = association.contexts[request.context]
    screening = session.local.config.get(ScreeningSettings)
    source = Source(
        via="c-store",
        aet=association.aet,
        sop_class=request.command.get("AffectedSOPClassUID", context.sop_class),
        charset=session.charset,
        screening=screening if screening.aet and screening.aet.strip() == association.aet else None,
    )
    limit, size = session.local.config.get(DicomSettings).max_instance_gb * 1e9, 0
    with on_one_core(), intake(session.local.archive, context.syntax, source) as incoming:
        for piece in association.wire.data():
            size += len(piece)
            if size > limit:
                raise OutOfSpace("The instance is larger than dicom.max_instance_gb. Raise it.")
            incoming.write(piece)
        incoming.finish()
        # The sender reads its next file while the scratch file is cleared away.
        association.respond(request, Status.SUCCESS)
