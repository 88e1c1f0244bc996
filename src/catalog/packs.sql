CREATE TABLE {schema}.extent (
    ino INTEGER NOT NULL,
    start INTEGER NOT NULL,
    length INTEGER NOT NULL,
    chunk INTEGER NOT NULL,
    offset INTEGER NOT NULL,
    PRIMARY KEY (ino, start)
) WITHOUT ROWID;
CREATE INDEX {schema}.extent_by_chunk ON extent (chunk, offset, length);
CREATE TABLE {schema}.untidy (chunk INTEGER PRIMARY KEY, is_new INTEGER NOT NULL);
