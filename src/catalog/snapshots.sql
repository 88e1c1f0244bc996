CREATE TABLE {schema}.snapshot (
    id INTEGER NOT NULL PRIMARY KEY,
    number INTEGER NOT NULL,
    created INTEGER NOT NULL,
    is_damaged INTEGER NOT NULL,
    is_target INTEGER NOT NULL,
    name BLOB NOT NULL
) WITHOUT ROWID;
CREATE INDEX {schema}.snapshot_copy ON snapshot (name, id, number, created, is_damaged, is_target);
CREATE TABLE {schema}.version (
    ino INTEGER NOT NULL,
    snapshot INTEGER NOT NULL,
    holder INTEGER NOT NULL,
    allocated_bytes INTEGER NOT NULL,
    PRIMARY KEY (ino, snapshot)
) WITHOUT ROWID;
CREATE INDEX {schema}.version_by_snapshot ON version (snapshot, ino, holder, allocated_bytes);
CREATE TABLE {schema}.hole (
    ino INTEGER NOT NULL,
    start INTEGER NOT NULL,
    length INTEGER NOT NULL,
    PRIMARY KEY (ino, start)
) WITHOUT ROWID;
CREATE INDEX {schema}.hole_copy ON hole (start, ino, length);
CREATE TABLE {schema}.held (bytes INTEGER NOT NULL);
