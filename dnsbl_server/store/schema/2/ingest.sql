-- What each source could not read, as JSON: see store/sources.py.
ALTER TABLE sources ADD COLUMN skipped TEXT NOT NULL DEFAULT '';

-- One row. Log lines from before `log_lines` have lost their text. Infractions recorded before
-- `settled` have been folded into checkpoints. Lines from before `horizon` can no longer be told
-- from new ones, so they do not count.
CREATE TABLE pruned (log_lines INTEGER, settled INTEGER, horizon INTEGER);
INSERT INTO pruned DEFAULT VALUES;

-- All that is left of a line whose row in infractions is gone: enough to know it again.
CREATE TABLE pruned_lines (
    digest INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    count INTEGER NOT NULL
);

-- Where a target's oldest infractions had brought it, kept in their place: see store/checkpoints.py.
CREATE TABLE checkpoints (
    key BLOB PRIMARY KEY,
    after INTEGER NOT NULL,
    time INTEGER NOT NULL,
    standing TEXT NOT NULL,
    ban TEXT
) WITHOUT ROWID;

-- Each `dnsbl erase`. The key is set only for an IP address that the history names anyway.
CREATE TABLE erasures (
    id INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    key BLOB,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    reason TEXT NOT NULL,
    detail TEXT NOT NULL
);
CREATE TRIGGER erasures_are_not_deleted BEFORE DELETE ON erasures
BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;

-- Has a row only inside a transaction of prune or erase. Nothing else may change the history.
CREATE TABLE erasing (allowed INTEGER);
DROP TRIGGER history_is_not_updated;
CREATE TRIGGER history_is_not_updated BEFORE UPDATE ON history
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER history_is_not_deleted;
CREATE TRIGGER history_is_not_deleted BEFORE DELETE ON history
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER requests_are_not_updated;
CREATE TRIGGER requests_are_not_updated BEFORE UPDATE ON requests
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER requests_are_not_deleted;
CREATE TRIGGER requests_are_not_deleted BEFORE DELETE ON requests
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER request_items_are_not_updated;
CREATE TRIGGER request_items_are_not_updated BEFORE UPDATE ON request_items
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER request_items_are_not_deleted;
CREATE TRIGGER request_items_are_not_deleted BEFORE DELETE ON request_items
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER decisions_are_not_updated;
CREATE TRIGGER decisions_are_not_updated BEFORE UPDATE ON decisions
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
DROP TRIGGER decisions_are_not_deleted;
CREATE TRIGGER decisions_are_not_deleted BEFORE DELETE ON decisions
WHEN NOT EXISTS (SELECT 1 FROM erasing) BEGIN SELECT RAISE(ABORT, 'history is append-only'); END;
