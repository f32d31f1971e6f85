-- Times are Unix seconds. A key is a target as targets.py packs it.

-- One row. The epoch names this line of history: followers that see another one start afresh.
CREATE TABLE identity (epoch TEXT NOT NULL, created INTEGER NOT NULL);
INSERT INTO identity VALUES (lower(hex(randomblob(16))), CAST(strftime('%s') AS INTEGER));

-- The latest state of every target that a list has ever held.
CREATE TABLE listings (
    list TEXT NOT NULL,
    key BLOB NOT NULL,
    code INTEGER NOT NULL,
    reason TEXT NOT NULL,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    since INTEGER NOT NULL,
    expires INTEGER,
    ttl INTEGER,
    removed INTEGER NOT NULL,
    PRIMARY KEY (list, key)
) WITHOUT ROWID;
CREATE INDEX listings_by_expiry ON listings (expires) WHERE expires IS NOT NULL AND NOT removed;

-- The networks that the listing of an AS stands for.
CREATE TABLE as_networks (
    list TEXT NOT NULL,
    asn BLOB NOT NULL,
    key BLOB NOT NULL,
    PRIMARY KEY (list, asn, key)
) WITHOUT ROWID;
CREATE INDEX as_networks_by_key ON as_networks (list, key);

-- Every state that a listing has had.
CREATE TABLE history (
    id INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    action TEXT NOT NULL,
    rule TEXT NOT NULL,
    detail TEXT NOT NULL,
    list TEXT NOT NULL,
    key BLOB NOT NULL,
    code INTEGER NOT NULL,
    reason TEXT NOT NULL,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    since INTEGER NOT NULL,
    expires INTEGER,
    ttl INTEGER,
    removed INTEGER NOT NULL
);
CREATE INDEX history_by_key ON history (key);
CREATE TRIGGER history_is_not_updated BEFORE UPDATE ON history
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER history_is_not_deleted BEFORE DELETE ON history
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;

-- Which keys changed, in order. A follower reads their present state.
CREATE TABLE journal (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    time INTEGER NOT NULL,
    list TEXT NOT NULL,
    key BLOB NOT NULL
);

-- The copy of each secondary zone.
-- A name is in wire form, relative to the zone, with its labels reversed; rdata is uncompressed.
CREATE TABLE records (
    zone TEXT NOT NULL,
    name BLOB NOT NULL,
    type INTEGER NOT NULL,
    rdata BLOB NOT NULL,
    ttl INTEGER NOT NULL,
    PRIMARY KEY (zone, name, type, rdata)
) WITHOUT ROWID;

-- The serial of each zone that is transferred, and when the copy of a secondary zone lapses.
CREATE TABLE zone_states (
    zone TEXT PRIMARY KEY,
    serial INTEGER NOT NULL,
    expires INTEGER
) WITHOUT ROWID;
