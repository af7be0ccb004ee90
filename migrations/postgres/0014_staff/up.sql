-- The SQLite migration explains the tables and columns.
ALTER TABLE api_keys ADD COLUMN expires_on BIGINT;

CREATE TABLE audit_entries (
    id         BIGINT PRIMARY KEY,
    created_on BIGINT NOT NULL,
    action     TEXT NOT NULL,
    org        TEXT COLLATE "C",
    target     TEXT NOT NULL,
    actor_id   TEXT COLLATE "C" NOT NULL,
    actor_name TEXT,
    fields     TEXT NOT NULL
);
CREATE INDEX audit_entries_by_org ON audit_entries (org, id);
CREATE INDEX audit_entries_by_actor ON audit_entries (actor_id, id);

CREATE TABLE audit_quotas (
    day    BIGINT NOT NULL,
    log_id BIGINT NOT NULL,
    kind   TEXT COLLATE "C" NOT NULL,
    used   BIGINT NOT NULL,
    PRIMARY KEY (day, log_id, kind)
);

-- Its key has the name of the one that SQLite gives every table.
CREATE TABLE usage_notes (
    rowid  BIGSERIAL PRIMARY KEY,
    counts TEXT NOT NULL
);

CREATE TABLE daily_usage (
    day       BIGINT NOT NULL,
    org       TEXT COLLATE "C" NOT NULL,
    stored    BIGINT NOT NULL,
    delivered BIGINT NOT NULL,
    PRIMARY KEY (day, org)
);
CREATE INDEX daily_usage_by_org ON daily_usage (org, day);

ALTER TABLE deliveries ADD COLUMN had_succeeded BOOLEAN NOT NULL DEFAULT FALSE;

-- Takes and returns the result of `append_events`, and saves the notes in the same statement if that has stored anything.
CREATE FUNCTION with_usage_notes(ids BIGINT[], notes TEXT[]) RETURNS BIGINT[] LANGUAGE plpgsql AS $$
BEGIN
    IF ids IS NOT NULL THEN
        INSERT INTO usage_notes (counts) SELECT unnest(notes);
    END IF;
    RETURN ids;
END $$;
