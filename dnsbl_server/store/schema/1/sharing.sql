-- What waits, or once waited, for an administrator: a listing (action `report`, `import`, ...)
-- that needs a second one, or a `removal` that somebody asked for.
CREATE TABLE requests (
    id INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    action TEXT NOT NULL,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    replaces INTEGER NOT NULL,
    message TEXT NOT NULL
);

CREATE TABLE request_items (
    request INTEGER NOT NULL,
    key BLOB NOT NULL,
    code INTEGER NOT NULL,
    reason TEXT NOT NULL,
    expires INTEGER,
    ttl INTEGER,
    PRIMARY KEY (request, key)
) WITHOUT ROWID;

-- A request without a decision is open.
CREATE TABLE decisions (
    request INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    action TEXT NOT NULL,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    reason TEXT NOT NULL
);

CREATE TRIGGER requests_are_not_updated BEFORE UPDATE ON requests
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER requests_are_not_deleted BEFORE DELETE ON requests
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER request_items_are_not_updated BEFORE UPDATE ON request_items
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER request_items_are_not_deleted BEFORE DELETE ON request_items
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER decisions_are_not_updated BEFORE UPDATE ON decisions
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
CREATE TRIGGER decisions_are_not_deleted BEFORE DELETE ON decisions
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;

-- How each LDAP connection is doing. No problem means that it is in step.
CREATE TABLE links (
    name TEXT PRIMARY KEY,
    since INTEGER NOT NULL,
    problem TEXT NOT NULL
) WITHOUT ROWID;
