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
