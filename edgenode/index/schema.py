"""The core tables of the index. Any change here makes every node rebuild its index by itself."""

# These say what the node was told, not what the catalog holds, so a rebuild keeps them.
KEPT_TABLES = ("feeds", "offers", "former", "shares")
KEPT = """
CREATE TABLE IF NOT EXISTS feeds (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, rule BLOB);
CREATE TABLE IF NOT EXISTS offers (study TEXT, feed TEXT, PRIMARY KEY (study, feed)) WITHOUT ROWID;
-- Studies that were withdrawn on a link. What the child wrote before it knew may still be handed in.
CREATE TABLE IF NOT EXISTS former (study TEXT, feed TEXT, PRIMARY KEY (study, feed)) WITHOUT ROWID;
-- Studies that a child still shares, though their site is no longer below it.
CREATE TABLE IF NOT EXISTS shares (study TEXT, feed TEXT, PRIMARY KEY (study, feed)) WITHOUT ROWID;
"""

DERIVED = """
-- Core format 2. Raise it with any change to what is stored, so that indexes are rebuilt.
CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE checkpoints (
    feed TEXT, id TEXT, body BLOB NOT NULL, PRIMARY KEY (feed, id)) WITHOUT ROWID;

-- A study that was dropped keeps its row, with no documents, so that followers learn of it.
CREATE TABLE studies (
    id INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    site TEXT NOT NULL,
    uid TEXT NOT NULL,
    changed INTEGER NOT NULL DEFAULT 0,         -- a cursor: grows whenever the study changes
    documents INTEGER NOT NULL DEFAULT 0,
    clock INTEGER NOT NULL DEFAULT 0,           -- the highest of its documents
    generation INTEGER NOT NULL DEFAULT 0,      -- the clock of its last retraction
    sequence INTEGER NOT NULL DEFAULT 0,        -- the highest of its instances
    began TEXT NOT NULL DEFAULT '',             -- when its first instance was received, by that node's clock
    original TEXT NOT NULL DEFAULT '{}',        -- JSON: keyword to text
    corrections TEXT NOT NULL DEFAULT '{}',
    modalities TEXT NOT NULL DEFAULT '[]',
    physician TEXT NOT NULL DEFAULT '',         -- corrected
    flags TEXT NOT NULL DEFAULT '[]',
    described INTEGER NOT NULL DEFAULT 0,       -- an instance from its own site gave its attributes
    urgent INTEGER NOT NULL DEFAULT 0,
    hidden_below INTEGER NOT NULL DEFAULT 0,
    erased_below INTEGER NOT NULL DEFAULT 0,
    unswept INTEGER NOT NULL DEFAULT 0,         -- erased documents are still stored
    known INTEGER NOT NULL DEFAULT 0,           -- instances that are not retracted
    held INTEGER NOT NULL DEFAULT 0,
    bytes INTEGER NOT NULL DEFAULT 0);
CREATE INDEX studies_by_uid ON studies (uid);
CREATE INDEX studies_by_site ON studies (site);
CREATE INDEX studies_by_change ON studies (changed);
CREATE INDEX studies_by_physician ON studies (physician, known);
CREATE INDEX studies_unswept ON studies (id) WHERE unswept;

-- Each different thing that a study's instances say about it, with the first instance to say so.
CREATE TABLE variants (
    id INTEGER PRIMARY KEY, study INTEGER, attributes TEXT, own INTEGER,
    sequence INTEGER NOT NULL, at TEXT NOT NULL, UNIQUE (study, own, attributes));
CREATE TABLE edits (study INTEGER, id TEXT, body BLOB NOT NULL, PRIMARY KEY (study, id)) WITHOUT ROWID;

CREATE TABLE documents (
    row INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, rev TEXT NOT NULL,
    study INTEGER NOT NULL, kind TEXT NOT NULL, clock INTEGER NOT NULL,
    basis_clock INTEGER NOT NULL, basis_image TEXT NOT NULL);   -- see model.retraction.Basis
CREATE INDEX documents_by_study ON documents (study, kind);
CREATE INDEX documents_by_kind ON documents (kind) WHERE kind NOT IN ('instance', 'receipt');
CREATE TABLE origins (name TEXT PRIMARY KEY) WITHOUT ROWID;
CREATE TABLE incarnations (node TEXT, name TEXT, PRIMARY KEY (node, name)) WITHOUT ROWID;
CREATE TABLE unindexed (id TEXT PRIMARY KEY, study TEXT NOT NULL) WITHOUT ROWID;

-- One row for each study that names a digest: the bytes count as held only for a study that brought them.
CREATE TABLE objects (
    id INTEGER PRIMARY KEY,
    study INTEGER NOT NULL,
    digest TEXT NOT NULL,
    size INTEGER,                               -- null while only a receipt has named it
    author TEXT,                                -- the origin of the first document to carry it
    class INTEGER NOT NULL DEFAULT 2,           -- see index.holdings.ObjectClass
    clock INTEGER NOT NULL DEFAULT 0,           -- the highest basis of the documents that carry it
    images TEXT NOT NULL DEFAULT '',            -- the images of their bases, each after a space
    state INTEGER NOT NULL DEFAULT 0,           -- see index.holdings.ObjectState
    held INTEGER NOT NULL DEFAULT 0,
    evicted INTEGER NOT NULL DEFAULT 0,
    demanded INTEGER NOT NULL DEFAULT 0,
    UNIQUE (digest, study));
CREATE INDEX objects_by_study ON objects (study);
CREATE TABLE holders (
    object INTEGER, node TEXT, clock INTEGER NOT NULL,
    incarnation TEXT NOT NULL,
    stated INTEGER NOT NULL,                    -- see index.holdings.Claim
    claim INTEGER NOT NULL,                     -- the same, or LOST if that incarnation has ended
    wanted INTEGER NOT NULL DEFAULT 0,          -- see index.holdings.WantLevel
    PRIMARY KEY (object, node)) WITHOUT ROWID;
CREATE INDEX holders_wanted ON holders (node, wanted) WHERE wanted > 0;

CREATE TABLE instances (
    id INTEGER PRIMARY KEY,                     -- that of its object
    study INTEGER NOT NULL, document INTEGER NOT NULL,
    series_uid TEXT NOT NULL, sop_uid TEXT NOT NULL, sop_class TEXT NOT NULL, syntax TEXT NOT NULL,
    lacks_class INTEGER NOT NULL,               -- only its sender named its SOP class
    variant INTEGER NOT NULL, own INTEGER NOT NULL, sequence INTEGER NOT NULL, has_pixels INTEGER NOT NULL,
    replaced INTEGER NOT NULL DEFAULT 0);       -- another version of its SOP Instance UID is served
CREATE INDEX instances_by_study ON instances (study);
CREATE INDEX instances_by_uid ON instances (sop_uid);
CREATE TABLE clashes (sop_uid TEXT PRIMARY KEY) WITHOUT ROWID;

CREATE TABLE cache (
    study INTEGER PRIMARY KEY,
    used INTEGER NOT NULL DEFAULT 0,            -- grows with each use of any study; no clock is trusted
    bytes INTEGER NOT NULL DEFAULT 0,           -- the room that its objects took when last measured
    held INTEGER NOT NULL DEFAULT 0,            -- and how many they were
    may_shrink INTEGER NOT NULL DEFAULT 0);     -- some were not packed yet
CREATE INDEX cache_by_use ON cache (used);
CREATE TABLE priors_fetched (study INTEGER PRIMARY KEY);

CREATE TABLE members (
    feed INTEGER, study INTEGER,
    owed INTEGER NOT NULL DEFAULT 0,            -- objects held here that the peer has not confirmed
    owed_bytes INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (feed, study)) WITHOUT ROWID;
CREATE INDEX members_by_study ON members (study);
CREATE INDEX members_owed ON members (feed) WHERE owed > 0;
CREATE TABLE entries (
    seq INTEGER PRIMARY KEY AUTOINCREMENT, feed INTEGER NOT NULL, study INTEGER NOT NULL,
    document INTEGER);                          -- null: the study is withdrawn
CREATE INDEX entries_by_feed ON entries (feed);
CREATE INDEX entries_by_study ON entries (study, feed);
"""
