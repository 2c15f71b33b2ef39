"""C-ECHO and C-STORE as a provider."""

from edgenode.archive.ingest import Source, intake
from edgenode.dimse.commands import Status
from edgenode.dimse.session import Session
from edgenode.dimse.wire import Message


def echo(session: Session, request: Message) -> None:
    session.association.respond(request, Status.SUCCESS)


def store(session: Session, request: Message) -> None:
    association = session.association
    context = association.contexts[request.context]
    source = Source(
        via="c-store",
        aet=association.aet,
        sop_class=request.command.get("AffectedSOPClassUID", context.sop_class),
        charset=session.charset,
    )
    with intake(session.site.archive, context.syntax, source) as incoming:
        for piece in association.wire.data():
            incoming.write(piece)
        incoming.finish()
    association.respond(request, Status.SUCCESS)
