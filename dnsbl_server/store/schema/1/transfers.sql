-- How many transfers, notifies and updates there have been.
CREATE TABLE transfer_counts (
    zone TEXT NOT NULL,
    kind TEXT NOT NULL,
    outcome TEXT NOT NULL,
    count INTEGER NOT NULL,
    PRIMARY KEY (zone, kind, outcome)
) WITHOUT ROWID;

-- Why a zone cannot be offered for transfer, or cannot follow its primary.
CREATE TABLE transfer_problems (zone TEXT PRIMARY KEY, problem TEXT NOT NULL) WITHOUT ROWID;
