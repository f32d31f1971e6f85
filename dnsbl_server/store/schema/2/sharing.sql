-- What is proven about our copy of each site whose key is pinned. See store/health.py.
CREATE TABLE site_copies (
    name TEXT PRIMARY KEY,
    pinned INTEGER NOT NULL,
    key TEXT NOT NULL,
    serial INTEGER NOT NULL,
    interval INTEGER NOT NULL,
    confirmed INTEGER,
    doubt TEXT NOT NULL,
    lapsed INTEGER NOT NULL
) WITHOUT ROWID;
