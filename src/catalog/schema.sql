CREATE TABLE inode (ino INTEGER PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE entry (
    parent INTEGER NOT NULL,
    name BLOB NOT NULL,
    ino INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    cookie INTEGER NOT NULL,
    PRIMARY KEY (parent, name)
) WITHOUT ROWID;
CREATE INDEX entry_by_cookie ON entry (parent, cookie, ino, kind);
CREATE TABLE piece (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL);
CREATE TABLE xattr (ino INTEGER NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL, UNIQUE (ino, name));
CREATE TABLE chunk (
    id INTEGER PRIMARY KEY,
    ino INTEGER NOT NULL,
    position INTEGER NOT NULL,
    layout BLOB NOT NULL,
    UNIQUE (ino, position)
);
CREATE TABLE orphan (ino INTEGER PRIMARY KEY);
CREATE TABLE counter (next_ino INTEGER NOT NULL);
INSERT INTO counter VALUES (1);
