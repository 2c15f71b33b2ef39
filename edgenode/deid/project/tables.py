"""The node-private tables of research projects, and the lock that orders changes to them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from edgenode.archive.local_node import LocalNode
from edgenode.storage import locks
from edgenode.storage.sqlite import Database

_MIGRATIONS = (
    """
    CREATE TABLE projects (
        name TEXT PRIMARY KEY, selector BLOB NOT NULL, profile BLOB NOT NULL, key BLOB NOT NULL,
        closed INTEGER NOT NULL DEFAULT 0,
        epoch TEXT NOT NULL DEFAULT '', surveyed INTEGER NOT NULL DEFAULT 0);   -- a cursor in the index

    -- A row for each source instance that a project covers. A copy that no row names gets erased.
    CREATE TABLE project_items (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        project TEXT NOT NULL, study TEXT NOT NULL, digest TEXT NOT NULL,
        pseudonym TEXT NOT NULL,
        basis TEXT NOT NULL,                    -- a hash of what the study adds to the instance
        state TEXT NOT NULL,                    -- see ledger.State
        reason TEXT NOT NULL DEFAULT '', reviewable INTEGER NOT NULL DEFAULT 0,
        copy_study TEXT NOT NULL, copy TEXT,    -- the copy's study key and digest
        device TEXT NOT NULL DEFAULT '',
        looks TEXT NOT NULL DEFAULT '{}',       -- JSON: what a reviewer is told of a withheld object
        proposed TEXT,                          -- JSON: boxes around the text found in it
        UNIQUE (project, study, digest));
    CREATE INDEX project_items_by_state ON project_items (project, state);
    CREATE INDEX project_items_by_copy ON project_items (project, copy_study);

    -- These outlive the rows above, so that a study which leaves and returns is not reviewed twice.
    CREATE TABLE project_reviews (
        project TEXT, digest TEXT, boxes TEXT,  -- null for a refusal
        PRIMARY KEY (project, digest)) WITHOUT ROWID;
    CREATE TABLE project_masks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, project TEXT NOT NULL, device TEXT NOT NULL,
        label TEXT NOT NULL, boxes TEXT NOT NULL, UNIQUE (project, device));

    CREATE TABLE project_consent (
        patient BLOB,                           -- a keyed hash of the Patient ID
        site TEXT, project TEXT,                -- '' stands for all
        teller TEXT,                            -- the node at which the patient said so
        turn INTEGER NOT NULL, opted_out INTEGER NOT NULL,
        PRIMARY KEY (patient, site, project, teller)) WITHOUT ROWID;
    """,
    """
    ALTER TABLE projects ADD COLUMN policy BLOB NOT NULL DEFAULT '{}';
    UPDATE projects SET epoch = '';             -- a full scan fills project_studies

    ALTER TABLE project_items ADD COLUMN found TEXT;    -- JSON: the automatic masks, once it has passed
    ALTER TABLE project_items ADD COLUMN due TEXT;      -- the day on which a recent scan may be released
    ALTER TABLE project_items ADD COLUMN signed INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE project_items ADD COLUMN checked INTEGER NOT NULL DEFAULT 0;    -- see ledger.CHECKS_VERSION
    CREATE INDEX project_items_by_check ON project_items (project, state, checked);
    CREATE INDEX project_items_in_review ON project_items (project, state) WHERE reviewable;

    -- The subject of every study, covered or not. See subjects.Person for the columns in the middle.
    CREATE TABLE project_studies (
        project TEXT, study TEXT,
        patient BLOB NOT NULL, site TEXT NOT NULL, issuer TEXT NOT NULL,
        name BLOB NOT NULL, born BLOB NOT NULL, sex TEXT NOT NULL,
        pseudonym TEXT NOT NULL, shift INTEGER NOT NULL,
        fixed INTEGER NOT NULL,                 -- only a new Patient ID or issuer moves it
        PRIMARY KEY (project, study)) WITHOUT ROWID;
    CREATE INDEX project_studies_by_patient ON project_studies (project, patient, name);
    CREATE INDEX project_studies_by_subject ON project_studies (project, pseudonym);

    CREATE TABLE project_enrolment (
        project TEXT, patient BLOB, site TEXT, trial_id TEXT NOT NULL,
        PRIMARY KEY (project, patient, site)) WITHOUT ROWID;
    CREATE INDEX project_enrolment_by_trial_id ON project_enrolment (project, trial_id);
    CREATE TABLE project_held_back (project TEXT, digest TEXT, PRIMARY KEY (project, digest)) WITHOUT ROWID;
    CREATE TABLE project_exports (
        project TEXT,                           -- '' stands for the copies received
        number INTEGER, day TEXT NOT NULL, copies INTEGER NOT NULL, pending INTEGER NOT NULL,
        digests BLOB NOT NULL,                  -- not paths, whose pseudonyms would outlive a withdrawal
        sheet TEXT NOT NULL, PRIMARY KEY (project, number));
    """,
)


def private(local: LocalNode) -> Database:
    """Returns the node's private database, with the projects' tables in place."""
    local.private.ensure("projects", _MIGRATIONS)
    return local.private


@contextmanager
def locked(local: LocalNode, project: str) -> Iterator[None]:
    """Locks a project, so that no copy is made by a rule that is being replaced. Not re-entrant."""
    folder = local.archive_for(project).folder
    with ExitStack() as held:
        # Whoever waits holds the turn, so that a busy worker cannot take the lock straight back.
        with locks.locked(folder / "turn"):
            held.enter_context(locks.locked(folder / "work"))
        yield
