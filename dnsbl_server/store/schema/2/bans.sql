-- Why the mail server refused the client, why that did not count, and the client's verified name.
ALTER TABLE infractions ADD COLUMN category TEXT NOT NULL DEFAULT '';
ALTER TABLE infractions ADD COLUMN spared TEXT NOT NULL DEFAULT '';
ALTER TABLE infractions ADD COLUMN name TEXT NOT NULL DEFAULT '';

ALTER TABLE standings ADD COLUMN watched INTEGER NOT NULL DEFAULT 0;
ALTER TABLE standings ADD COLUMN crowded INTEGER NOT NULL DEFAULT 0;

-- What each client's mail has been like. The columns are those of escalation.senders.Sender.
CREATE TABLE senders (
    key BLOB PRIMARY KEY,
    good INTEGER NOT NULL,
    bad INTEGER NOT NULL,
    convicted INTEGER NOT NULL,
    spans BLOB NOT NULL,
    seen INTEGER NOT NULL,
    name TEXT NOT NULL,
    recent BLOB NOT NULL
) WITHOUT ROWID;

-- Every change to the host names that are allowed. The last row of a name is its state.
CREATE TABLE names (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    time INTEGER NOT NULL,
    actor TEXT NOT NULL,
    source TEXT NOT NULL,
    reason TEXT NOT NULL,
    expires INTEGER,
    removed INTEGER NOT NULL
);

-- Times during which one cause of rejections banned nobody, because the fault seemed to be ours.
CREATE TABLE pauses (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    run INTEGER NOT NULL,
    cause TEXT NOT NULL,
    since INTEGER NOT NULL,
    renewed INTEGER NOT NULL,
    ended INTEGER,
    detail TEXT NOT NULL
);
CREATE INDEX open_pauses ON pauses (run) WHERE ended IS NULL;

-- Lines seen and bans made, by category and day. A day is the time at which it starts in UTC.
CREATE TABLE tallies (
    day INTEGER NOT NULL,
    kind TEXT NOT NULL,
    category TEXT NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (day, kind, category)
) WITHOUT ROWID;
