-- The stored format, version 1. PRAGMA application_id is 0x52464F42 and user_version is 1.
-- A dot is (author, counter). Vectors are MessagePack maps from member id to counter.

-- One row, read at the start of every transaction.
CREATE TABLE _ro_state (
    one INTEGER PRIMARY KEY,
    -- 0 inside the library's write transactions, which opens the guards on managed tables.
    -- No row has that key, so a COMMIT that bypasses the library fails.
    writing INTEGER REFERENCES _ro_state (one) DEFERRABLE INITIALLY DEFERRED,
    commits INTEGER NOT NULL DEFAULT 0,
    clock INTEGER NOT NULL DEFAULT 0,
    clock_leader INTEGER NOT NULL DEFAULT 0, -- the member whose entry last made the clock leap
    next_object INTEGER NOT NULL DEFAULT 1,
    identity_mark INTEGER NOT NULL DEFAULT 0, -- changes with _ro_identity
    conflict_mark INTEGER NOT NULL DEFAULT 0, -- changes with _ro_conflict
    listening_until INTEGER NOT NULL DEFAULT 0, -- until when commits are noted in _ro_feed
    sole_peer INTEGER NOT NULL DEFAULT 0, -- the only member heard from; 0 for none, -1 for several
    dismissed INTEGER NOT NULL DEFAULT 0 -- 1 once a peer has said that this member is out
);

CREATE TABLE _ro_identity (
    group_id BLOB NOT NULL,
    member INTEGER NOT NULL,
    schema TEXT NOT NULL -- JSON: the managed tables, with their keys and the revision
);

-- This file's own secrets and notes. They never travel in a snapshot.
CREATE TABLE _ro_local (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;

CREATE TABLE _ro_member (
    id INTEGER PRIMARY KEY,
    saved INTEGER NOT NULL, -- _ro_state.commits when the row last changed
    name TEXT NOT NULL,
    credential BLOB NOT NULL, -- SHA-256 of its secret
    sponsor INTEGER NOT NULL,
    admitted INTEGER NOT NULL,
    cut INTEGER, -- NULL while active
    evicting INTEGER NOT NULL,
    counter INTEGER NOT NULL,
    hash INTEGER NOT NULL,
    stable INTEGER NOT NULL,
    stable_hash INTEGER NOT NULL,
    place INTEGER NOT NULL,
    heard_at INTEGER NOT NULL,
    revision TEXT NOT NULL,
    past BLOB NOT NULL,
    report BLOB NOT NULL,
    early BLOB NOT NULL
);

CREATE TABLE _ro_note (
    topic TEXT NOT NULL, member INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (topic, member)
) WITHOUT ROWID;

-- The entries above the stable frontier, in pieces, in the order of their application.
CREATE TABLE _ro_log (
    position INTEGER PRIMARY KEY,
    author INTEGER NOT NULL, counter INTEGER NOT NULL,
    piece INTEGER NOT NULL, pieces INTEGER NOT NULL,
    hash INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (author, counter, piece)
);

-- Pieces of entries that wait: for other pieces, their past, a voucher or an upgrade.
CREATE TABLE _ro_held (
    author INTEGER NOT NULL, counter INTEGER NOT NULL,
    piece INTEGER NOT NULL, pieces INTEGER NOT NULL,
    before INTEGER NOT NULL, hash INTEGER NOT NULL,
    data BLOB NOT NULL,
    UNIQUE (author, counter, piece)
);

-- Each author's latest entries that were the first after opening its file. They outlive the
-- log, and show where a copied or restored file branched off.
CREATE TABLE _ro_run (
    author INTEGER NOT NULL, start INTEGER NOT NULL, hash INTEGER NOT NULL,
    PRIMARY KEY (author, start)
) WITHOUT ROWID;

-- Small local numbers for the keys of models (field is '') and fields.
CREATE TABLE _ro_key (
    number INTEGER PRIMARY KEY, model TEXT NOT NULL, field TEXT NOT NULL,
    many INTEGER NOT NULL, -- 1 for a RefSet
    UNIQUE (model, field)
);

CREATE TABLE _ro_object (
    number INTEGER PRIMARY KEY,
    id BLOB NOT NULL,
    model INTEGER NOT NULL,
    shown INTEGER NOT NULL, -- 1 if its row is in the application's table, 0 if parked
    author INTEGER NOT NULL, counter INTEGER NOT NULL, -- its creation
    UNIQUE (id, model)
);

-- Values that the application's tables cannot show.
CREATE TABLE _ro_parked (
    object INTEGER NOT NULL, field INTEGER NOT NULL, value,
    UNIQUE (object, field)
);

-- The winning write of each field that has been edited since its object's creation.
CREATE TABLE _ro_stamp (
    object INTEGER NOT NULL, field INTEGER NOT NULL,
    stamp INTEGER NOT NULL, author INTEGER NOT NULL, counter INTEGER NOT NULL,
    PRIMARY KEY (object, field)
) WITHOUT ROWID;

CREATE TABLE _ro_outref (
    source INTEGER NOT NULL, field INTEGER NOT NULL,
    target INTEGER NOT NULL, -- 0 for an assigned None, which has no inref
    author INTEGER NOT NULL, counter INTEGER NOT NULL,
    -- Its entry's time, rounded down to be odd just if a pure causal entry set it after the one
    -- that added its inref. 0 if it came with its source's creation.
    time INTEGER NOT NULL,
    PRIMARY KEY (source, field, target, author, counter)
) WITHOUT ROWID;

CREATE TABLE _ro_inref (
    target INTEGER NOT NULL, field INTEGER NOT NULL, source INTEGER NOT NULL,
    author INTEGER NOT NULL, counter INTEGER NOT NULL,
    -- In pure causal delivery, while it has no outref: the author whose next effector is awaited.
    loose INTEGER,
    -- Once dropped, the dot that must be stable before the row goes.
    drop_author INTEGER, drop_counter INTEGER,
    PRIMARY KEY (target, field, source, author, counter)
) WITHOUT ROWID;
CREATE INDEX _ro_inref_dropped ON _ro_inref (drop_author, drop_counter)
    WHERE drop_author IS NOT NULL;
CREATE INDEX _ro_inref_loose ON _ro_inref (loose) WHERE loose IS NOT NULL;

-- The Refs whose outrefs name more than one target.
CREATE TABLE _ro_conflict (
    source INTEGER NOT NULL, field INTEGER NOT NULL,
    PRIMARY KEY (source, field)
) WITHOUT ROWID;

-- Pending and cancelled deletions. A done one has no row.
CREATE TABLE _ro_deletion (
    number INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    author INTEGER NOT NULL, counter INTEGER NOT NULL, time INTEGER NOT NULL,
    model TEXT NOT NULL, object BLOB NOT NULL, -- the first object that it named
    size INTEGER NOT NULL,
    cause BLOB -- NULL while pending; else MessagePack, the reference that cancelled it
);
CREATE INDEX _ro_deletion_pending ON _ro_deletion (author, counter) WHERE cause IS NULL;

-- The groups of pending deletions.
CREATE TABLE _ro_hidden (
    object INTEGER NOT NULL, deletion INTEGER NOT NULL,
    PRIMARY KEY (object, deletion)
) WITHOUT ROWID;
CREATE INDEX _ro_hidden_deletion ON _ro_hidden (deletion);

CREATE TABLE _ro_reliance (
    relied INTEGER NOT NULL, deletion INTEGER NOT NULL,
    PRIMARY KEY (relied, deletion)
) WITHOUT ROWID;
CREATE INDEX _ro_reliance_deletion ON _ro_reliance (deletion);

-- What recent commits changed, kept briefly and only while a process subscribes.
CREATE TABLE _ro_feed (commits INTEGER PRIMARY KEY, time INTEGER NOT NULL, change BLOB NOT NULL);

-- What version 2 adds to the stored format. Its user_version is 2.
-- No table here names a group: each hangs on an object, a deletion or a member.

-- The merged fields that have been edited. The column shows the value that the state gives.
CREATE TABLE _ro_merged (
    object INTEGER NOT NULL, field INTEGER NOT NULL,
    kind TEXT NOT NULL, -- text, sum or keys
    writers BLOB NOT NULL, -- a vector: each author's latest entry that changed it
    state BLOB NOT NULL, -- MessagePack
    UNIQUE (object, field)
);

-- The pending deletions that went to the trash.
CREATE TABLE _ro_trash (
    deletion INTEGER PRIMARY KEY,
    period INTEGER NOT NULL, -- in microseconds
    due INTEGER NOT NULL, -- when this replica will have known it for that long, by its own clock
    empty_author INTEGER, empty_counter INTEGER -- the first entry to arrive that empties it
);
CREATE INDEX _ro_trash_due ON _ro_trash (due) WHERE empty_author IS NULL;
CREATE INDEX _ro_trash_emptied ON _ro_trash (empty_author, empty_counter)
    WHERE empty_author IS NOT NULL;

-- The acyclic Refs that show None, because each is the latest of a cycle.
CREATE TABLE _ro_cycle (
    source INTEGER NOT NULL, field INTEGER NOT NULL,
    PRIMARY KEY (source, field)
) WITHOUT ROWID;

-- Each author's first entry with an effector that format 1 lacks.
CREATE TABLE _ro_newer (author INTEGER PRIMARY KEY, counter INTEGER NOT NULL);

-- Release 1 opens the guards with 0, and later ones with -1. It may have had the file open already.
CREATE TRIGGER _ro_format BEFORE UPDATE OF writing ON _ro_state WHEN NEW.writing = 0
BEGIN SELECT RAISE(ABORT, 'This replica now has format 2. Upgrade refobjects.'); END;
