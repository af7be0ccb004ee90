ALTER TABLE api_keys ADD COLUMN expires_on BIGINT;

-- It names orgs and keys by their public ids, since it outlives them.
CREATE TABLE audit_entries (
    id         INTEGER PRIMARY KEY,
    created_on BIGINT NOT NULL,
    action     TEXT NOT NULL,
    org        TEXT,
    target     TEXT NOT NULL,
    actor_id   TEXT NOT NULL,
    actor_name TEXT,
    fields     TEXT NOT NULL
);
CREATE INDEX audit_entries_by_org ON audit_entries (org, id);
CREATE INDEX audit_entries_by_actor ON audit_entries (actor_id, id);

-- How many entries of one kind an account has caused on a day.
CREATE TABLE audit_quotas (
    day    BIGINT NOT NULL,
    log_id BIGINT NOT NULL,
    kind   TEXT NOT NULL,
    used   BIGINT NOT NULL,
    PRIMARY KEY (day, log_id, kind)
) WITHOUT ROWID;

-- What recent commits have added to the usage, as JSON. A job moves it to `daily_usage`.
CREATE TABLE usage_notes (
    counts TEXT NOT NULL
);

CREATE TABLE daily_usage (
    day       BIGINT NOT NULL,
    org       TEXT NOT NULL,
    stored    BIGINT NOT NULL,
    delivered BIGINT NOT NULL,
    PRIMARY KEY (day, org)
) WITHOUT ROWID;
CREATE INDEX daily_usage_by_org ON daily_usage (org, day);

-- Its status was 0 at some time before, so the usage has counted it.
ALTER TABLE deliveries ADD COLUMN had_succeeded BOOLEAN NOT NULL DEFAULT FALSE;

INSERT INTO sqlite_stat1 VALUES
    ('audit_entries', 'audit_entries_by_org', '1000000 100 1'),
    ('audit_entries', 'audit_entries_by_actor', '1000000 10000 1'),
    ('daily_usage', 'daily_usage', '4000000 10000 1'),
    ('daily_usage', 'daily_usage_by_org', '4000000 400 1');
ANALYZE sqlite_schema;
