-- Each target's place on its ladder. The columns are those of escalation.ledger.Standing.
CREATE TABLE standings (
    key BLOB PRIMARY KEY,
    infractions INTEGER NOT NULL,
    latest INTEGER NOT NULL,
    previous INTEGER NOT NULL,
    topped INTEGER,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL,
    delisted INTEGER NOT NULL,
    length INTEGER NOT NULL,
    asn INTEGER
) WITHOUT ROWID;

-- Everything that was held against a target. Standings and bans can be worked out again from
-- these rows and the history; `after` is the history row that came last before this one.
CREATE TABLE infractions (
    id INTEGER PRIMARY KEY,
    recorded INTEGER NOT NULL,
    after INTEGER NOT NULL,
    key BLOB NOT NULL,
    time INTEGER NOT NULL,
    rule TEXT NOT NULL,
    source TEXT NOT NULL,
    detail TEXT NOT NULL,
    weight INTEGER NOT NULL,
    cause BLOB,
    digest INTEGER,
    reading INTEGER,
    message INTEGER
);
CREATE INDEX infractions_by_key ON infractions (key);
CREATE INDEX infractions_by_cause ON infractions (cause) WHERE cause IS NOT NULL;
CREATE INDEX infractions_by_digest ON infractions (digest, reading) WHERE digest IS NOT NULL;
CREATE INDEX infractions_by_message ON infractions (message) WHERE message IS NOT NULL;

-- How often a reading passed over a line because another reading had counted it.
CREATE TABLE repeats (
    reading INTEGER NOT NULL,
    digest INTEGER NOT NULL,
    skipped INTEGER NOT NULL,
    PRIMARY KEY (reading, digest)
) WITHOUT ROWID;

-- Prefixes at the top of their ladder that have yet to be counted against their AS.
CREATE TABLE owed (
    id INTEGER PRIMARY KEY,
    key BLOB NOT NULL UNIQUE,
    time INTEGER NOT NULL,
    source TEXT NOT NULL
);

-- The history rows that `dnsbl purge` has undone.
CREATE TABLE purged (history INTEGER PRIMARY KEY);

-- How far each followed source has been read, and how it is doing.
CREATE TABLE sources (
    name TEXT PRIMARY KEY,
    position TEXT,
    sessions TEXT NOT NULL,
    heartbeat INTEGER,
    lines INTEGER NOT NULL,
    understood INTEGER NOT NULL,
    offences INTEGER NOT NULL,
    last_line INTEGER,
    lag INTEGER,
    problem TEXT NOT NULL
);

-- Online origin lookups, one for each /24 or /48. `due` is set while one is wanted.
CREATE TABLE origins (
    block BLOB PRIMARY KEY,
    address BLOB NOT NULL,
    route BLOB,
    asn INTEGER,
    checked INTEGER,
    due INTEGER,
    failures INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;
CREATE INDEX origins_by_due ON origins (due) WHERE due IS NOT NULL;

-- Every AS that an offender belongs to. `fetched` is when its routes were last asked for online.
CREATE TABLE systems (
    asn INTEGER PRIMARY KEY,
    provider TEXT,
    prefixes INTEGER,
    fetched INTEGER
);

-- What the online services say that an AS announces, and the routes of others inside that.
CREATE TABLE announcements (
    asn INTEGER NOT NULL,
    key BLOB NOT NULL,
    origin INTEGER NOT NULL,
    PRIMARY KEY (asn, key)
) WITHOUT ROWID;
