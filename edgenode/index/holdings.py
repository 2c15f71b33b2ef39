"""Records which node holds which object, and so what this node lacks and where to get it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from edgenode.model.attributes import SERIES_UID, SOP_CLASS_UID, SOP_UID, text_of
from edgenode.model.documents import Document, header_of, site_of
from edgenode.model.errors import Unavailable
from edgenode.model.kinds import Receipt, fields_of, is_understood
from edgenode.model.retraction import REPORT_CLASSES, basis_of
from edgenode.model.study import sequence_of
from edgenode.storage import batches
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Connection

Present = Callable[[Sequence[str]], Collection[str]]
"""Tells which of some digests have their bytes in this node's store."""
Incarnations = Mapping[str, Collection[str]]
"""By node, the incarnations whose claims count. For a node that is not listed, all do."""

# An object's rank is its class, plus 0 in an urgent study, 3 if somebody waits for it, and 6 otherwise.
# Reports are small and awaited by nature.
URGENT_RANKS = 3
LAST_RANK = 8

_MAX_REPORT_BYTES = 1 << 20
_PIXEL_DATA = frozenset({"7FE00008", "7FE00009", "7FE00010"})

# The first document to carry an object describes it. A receipt only names it.
_INSERT_OBJECTS = """
    INSERT INTO objects (study, digest, size, author, class, clock, images) VALUES {}
    ON CONFLICT DO UPDATE SET
        size = ifnull(size, excluded.size), author = ifnull(author, excluded.author),
        class = iif(size IS NULL, excluded.class, class), clock = max(clock, excluded.clock),
        images = iif(instr(images || ' ', excluded.images || ' '), images, images || excluded.images)
    WHERE excluded.size IS NOT NULL"""
_INSERT_CLAIMS = """
    INSERT INTO holders (object, node, clock, incarnation, stated, claim) VALUES {} ON CONFLICT DO UPDATE
    SET (clock, incarnation, stated, claim)
        = (excluded.clock, excluded.incarnation, excluded.stated, excluded.claim)
    WHERE (excluded.clock, -excluded.stated, excluded.incarnation) > (clock, -stated, incarnation)"""
_INSERT_INSTANCES = """
    INSERT INTO instances
        (id, study, document, series_uid, sop_uid, sop_class, lacks_class, syntax,
         variant, own, sequence, has_pixels)
    VALUES {} ON CONFLICT DO UPDATE SET
        variant = iif(excluded.own > own, excluded.variant, variant),
        own = max(own, excluded.own), sequence = max(sequence, excluded.sequence)"""
_NAMED = """json_each(?) CROSS JOIN objects o
            ON o.study = json_extract(value, '$[0]') AND o.digest = json_extract(value, '$[1]')"""


class Claim(IntEnum):
    """What a node says of its copy.

    At equal clocks the lowest wins, so that a doubt never counts as a copy.
    """

    LOST = 0
    EVICTED = 1
    HELD = 2


class ObjectClass(IntEnum):
    """The kinds of object, in the order in which they are sent."""

    REPORT = 0
    PREVIEW = 1
    BULK = 2


class ObjectState(IntEnum):
    LIVE = 0
    RETRACTED = 1
    ERASED = 2


class WantLevel(IntEnum):
    """Whether this node should fetch an object from a node that holds it."""

    NO = 0
    UNLESS_LAZY = 1
    """Unless this node fetches images only on demand."""
    ALWAYS = 2


# Conditions on a row of `objects`.
LIVE = f"state = {ObjectState.LIVE}"
NOT_ERASED = f"state != {ObjectState.ERASED}"


class Want(NamedTuple):
    """An object that this node should fetch."""

    study: str
    digest: str
    size: int
    rank: int
    """Lower travels first: urgent studies, then what somebody waits for, then the rest; each by class."""

    @property
    def is_report(self) -> bool:
        return self.rank % len(ObjectClass) == ObjectClass.REPORT


def record_objects(
    db: Connection, documents: Sequence[tuple[int, Document]], living: Incarnations, *, receipts: bool
) -> dict[tuple[int, str], int]:
    """Records what documents, each with its study, say of objects. Returns their ids by study and digest."""
    objects: list[tuple[int, str, int | None, str | None, ObjectClass, int, str]] = []
    claims: list[tuple[int, str, Document, Claim]] = []
    for study, document in documents:
        # Whoever writes a document has the objects that it carries.
        for digest, size in document.objects:
            clock, image = basis_of(document)
            objects.append((study, digest, size, document.origin, _class(document, size), clock, f" {image}"))
            claims.append((study, digest, document, Claim.HELD))
        for claim, digest in claims_of_receipt(document) if receipts else ():
            objects.append((study, digest, None, None, ObjectClass.BULK, 0, ""))
            claims.append((study, digest, document, claim))
    batches.insert(db, _INSERT_OBJECTS, objects)
    found = batches.select(db, "o.study, o.digest, o.id", _NAMED, (listed({o[:2] for o in objects}),))
    ids = {(study, digest): id_ for study, digest, id_ in found}
    rows = []
    for study, digest, by, claim in claims:
        counts = by.origin not in living or by.incarnation in living[by.origin]
        rows.append(
            (ids[study, digest], by.origin, by.clock, by.incarnation, claim, claim if counts else Claim.LOST)
        )
    batches.insert(db, _INSERT_CLAIMS, rows)
    db.executemany("INSERT OR IGNORE INTO incarnations VALUES (?, ?)", {(row[1], row[3]) for row in rows})
    return ids


def recount_claims(db: Connection, node: str, living: Collection[str] | None) -> list[int]:
    """Makes only the claims of these incarnations of a node count, or with None all. Returns the studies."""
    names = db.execute("SELECT 1 FROM incarnations WHERE node = ?", (node,)).fetchone()
    claim = f"iif(?2 IS NULL OR incarnation IN (SELECT value FROM json_each(?2)), stated, {Claim.LOST})"
    sql = f"""UPDATE holders SET claim = {claim} WHERE node = ?1 AND claim != {claim}
              RETURNING (SELECT study FROM objects WHERE id = object)"""
    rows = db.execute(sql, (node, None if living is None else listed(living))) if names else ()
    return sorted({row[0] for row in rows})


def record_instances(
    db: Connection, instances: Sequence[tuple[int, int, int, Document]], variants: Sequence[int]
) -> dict[int, int]:
    """Records instances, each given as its object, study, row and document. Returns the new ones by row."""
    ids = listed(instance[0] for instance in instances)
    known = {id_ for (id_,) in batches.select(db, "id", f"instances WHERE id IN {LISTED}", (ids,))}
    rows: list[tuple[Any, ...]] = []
    new = {}
    for (object_id, study, row, document), variant in zip(instances, variants, strict=True):
        if object_id not in known:
            known.add(object_id)
            new[row] = object_id
        header = header_of(document)
        uids = (text_of(header, tag) for tag in (SERIES_UID, SOP_UID, SOP_CLASS_UID))
        form = header is not document.body["header"], document.body["syntax"]
        version = variant, document.origin == site_of(document.study), sequence_of(document)
        rows.append((object_id, study, row, *uids, *form, *version, _has_pixels(document)))
    batches.insert(db, _INSERT_INSTANCES, rows)
    db.execute(
        f"""INSERT OR IGNORE INTO clashes SELECT new.sop_uid FROM instances new
            CROSS JOIN instances old ON old.sop_uid = new.sop_uid AND old.id != new.id
            JOIN objects one ON one.id = new.id JOIN objects other ON other.id = old.id
            WHERE new.id IN {LISTED} AND one.digest != other.digest""",
        (ids,),
    )
    return new


def update_held_flags(db: Connection, objects: Collection[int], node: str, present: Present) -> None:
    """Recomputes `held` and `evicted` for these objects.

    An object is held only if this node's latest claim says so and its bytes are in the store: after a disk is
    replaced, peers bring our old receipts back. If the store cannot be reached, the claim is trusted.
    """
    own = batches.select(
        db,
        "id, digest, claim",
        f"""objects JOIN holders ON object = id
            WHERE id IN {LISTED} AND node = ? AND NOT (held AND claim = {Claim.HELD})""",
        (listed(objects), node),
    )
    claimed = [digest for _, digest, claim in own if claim == Claim.HELD]
    try:
        stored = set(present(claimed) if claimed else ())
    except Unavailable:  # what was just stored must stay findable while the store is down
        stored = set(claimed)
    by_state = defaultdict(list)
    for id_, digest, claim in own:
        by_state[claim == Claim.HELD and digest in stored, claim == Claim.EVICTED].append(id_)
    for state, ids in by_state.items():
        sql = (
            f"UPDATE objects SET held = ?1, evicted = ?2, demanded = demanded AND NOT ?1 WHERE id IN {LISTED}"
        )
        db.execute(sql, (*state, listed(ids)))
    update_wanted_flags(db, objects)


def update_wanted_flags(db: Connection, objects: Collection[int]) -> None:
    """Recomputes from which holders these objects should be fetched.

    An ended incarnation's claim is still worth a try: a restored node has most of what it had.
    """
    db.execute(
        f"""UPDATE holders SET wanted = (stated = {Claim.HELD}) * (
                SELECT CASE WHEN held OR size IS NULL OR state = {ObjectState.ERASED} THEN {WantLevel.NO}
                            WHEN demanded THEN {WantLevel.ALWAYS}
                            WHEN evicted THEN {WantLevel.NO}
                            WHEN class = {ObjectClass.BULK} THEN {WantLevel.UNLESS_LAZY}
                            ELSE {WantLevel.ALWAYS} END
                FROM objects WHERE id = object)
            WHERE object IN {LISTED}""",
        (listed(objects),),
    )


def claims_of_receipt(document: Document) -> Iterator[tuple[Claim, str]]:
    if document.kind == "receipt" and is_understood(document):
        receipt = fields_of(document, Receipt)
        for claim, digests in zip(Claim, (receipt.lost, receipt.evicted, receipt.held), strict=True):
            yield from ((claim, digest) for digest in digests)


def _class(document: Document, size: int) -> ObjectClass:
    if document.kind == "preview":
        return ObjectClass.PREVIEW
    sop_class = text_of(document.body.get("header"), SOP_CLASS_UID)
    is_report = document.kind != "instance" or sop_class.startswith(REPORT_CLASSES)
    return ObjectClass.REPORT if is_report and size <= _MAX_REPORT_BYTES else ObjectClass.BULK


def _has_pixels(instance: Document) -> bool:
    return not _PIXEL_DATA.isdisjoint(instance.body["header"])
