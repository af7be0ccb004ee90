-- Times are Unix milliseconds. Keys come from `catalog_counter`, so they are never reused.

CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
);

-- One row, locked by every change to accounts, keys, types and hooks.
CREATE TABLE catalog_counter (
    id   INTEGER PRIMARY KEY,
    last BIGINT NOT NULL
);
INSERT INTO catalog_counter VALUES (1, 0);

-- What changed lately, for the caches of every node.
CREATE TABLE changes (
    id         INTEGER PRIMARY KEY,
    kind       SMALLINT NOT NULL,
    subject    BIGINT NOT NULL,
    created_on BIGINT NOT NULL
);

CREATE TABLE nodes (
    id         INTEGER PRIMARY KEY,
    expires_on BIGINT NOT NULL,
    leaving    BOOLEAN NOT NULL
);

CREATE TABLE orgs (
    id              INTEGER PRIMARY KEY,
    public_id       TEXT NOT NULL,
    parent_id       BIGINT,
    name            TEXT,
    status          TEXT NOT NULL,
    status_by_admin BOOLEAN NOT NULL,
    allow_suborgs   BOOLEAN NOT NULL,
    domains         TEXT NOT NULL,
    created_on      BIGINT NOT NULL,
    -- Set from deletion until the org's data has been purged.
    deleted_on      BIGINT,
    -- The org's last purged event.
    expired_through BIGINT NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX orgs_by_public_id ON orgs (public_id) WHERE deleted_on IS NULL;
CREATE INDEX orgs_by_parent ON orgs (parent_id, id);
CREATE INDEX orgs_deleted ON orgs (parent_id) WHERE deleted_on IS NOT NULL;

-- Ids of deleted orgs, and who besides the admin may use them again.
CREATE TABLE retired_ids (
    public_id TEXT PRIMARY KEY,
    parent_id BIGINT
);

CREATE TABLE api_keys (
    id         INTEGER PRIMARY KEY,
    public_id  TEXT NOT NULL UNIQUE,
    token_hash BLOB NOT NULL UNIQUE,
    name       TEXT,
    org_id     BIGINT,
    scopes     TEXT NOT NULL,
    -- Made by `generateApiCredentials`, which replaces it.
    replaceable BOOLEAN NOT NULL,
    created_on BIGINT NOT NULL
);
CREATE INDEX api_keys_by_org ON api_keys (org_id);

CREATE TABLE event_types (
    name        TEXT PRIMARY KEY,
    description TEXT,
    api_version TEXT,
    json_schema TEXT,
    example     TEXT
);

CREATE TABLE opt_ins (
    org_id     BIGINT NOT NULL,
    event_type TEXT NOT NULL,
    PRIMARY KEY (org_id, event_type)
) WITHOUT ROWID;

-- A log has the id of its top-level org.
CREATE TABLE logs (
    id              INTEGER PRIMARY KEY,
    head            BIGINT NOT NULL DEFAULT 0,
    last_created_on BIGINT NOT NULL DEFAULT 0,
    last_expires_on BIGINT NOT NULL DEFAULT 0,
    -- After the retention was shortened, events expire out of order until then.
    unordered_until BIGINT NOT NULL DEFAULT 0,
    expired_through BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE events (
    log_id          BIGINT NOT NULL,
    id              BIGINT NOT NULL,
    org_id          BIGINT NOT NULL,
    event_type      TEXT NOT NULL,
    source          TEXT NOT NULL,
    entity_id       TEXT,
    idempotency_key TEXT,
    content_hash    BLOB,
    created_on      BIGINT NOT NULL,
    expires_on      BIGINT NOT NULL,
    -- The whole event as it is served.
    body            BLOB NOT NULL,
    PRIMARY KEY (log_id, id)
);
CREATE INDEX events_by_type ON events (log_id, event_type, id);
CREATE INDEX events_by_expiry ON events (expires_on);
CREATE INDEX events_by_suborg ON events (org_id, id) WHERE org_id <> log_id;
CREATE INDEX events_by_entity ON events (log_id, entity_id, id) WHERE entity_id IS NOT NULL;
CREATE INDEX events_by_key ON events (org_id, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE hooks (
    id              INTEGER PRIMARY KEY,
    public_id       TEXT NOT NULL UNIQUE,
    org_id          BIGINT NOT NULL,
    log_id          BIGINT NOT NULL,
    hook_type       TEXT NOT NULL,
    include_suborgs BOOLEAN NOT NULL,
    start_after     BIGINT NOT NULL,
    settings        TEXT NOT NULL,
    -- Secrets, header values and the URL's password, encrypted.
    sealed          BLOB NOT NULL,
    created_on      BIGINT NOT NULL
);
CREATE INDEX hooks_by_org ON hooks (org_id, id);

-- Apart from `hooks` because it is written all the time. Its row is the lock for the hook's deliveries.
CREATE TABLE hook_states (
    hook_id         INTEGER PRIMARY KEY,
    status          TEXT NOT NULL,
    revision        BIGINT NOT NULL DEFAULT 0,
    position        BIGINT NOT NULL,
    acked_through   BIGINT NOT NULL DEFAULT 0,
    health          TEXT NOT NULL,
    expired_count   BIGINT NOT NULL DEFAULT 0,
    expired_through BIGINT NOT NULL DEFAULT 0,
    counted_through BIGINT NOT NULL DEFAULT 0,
    owner           BIGINT
);

-- Hooks whose deliveries are still to be purged.
CREATE TABLE deleted_hooks (
    hook_id INTEGER PRIMARY KEY
);

CREATE TABLE deliveries (
    hook_id         BIGINT NOT NULL,
    event_id        BIGINT NOT NULL,
    -- 0 succeeded, 1 retrying, 2 failed, 3 acknowledged.
    status          SMALLINT NOT NULL,
    attempt_count   INTEGER NOT NULL,
    tries           INTEGER NOT NULL,
    next_attempt_on BIGINT,
    replayed        BOOLEAN NOT NULL,
    -- It had succeeded or been acknowledged before a replay.
    was_settled     BOOLEAN NOT NULL,
    -- Most deliveries have one attempt, and then cost one row.
    first_attempt   TEXT,
    PRIMARY KEY (hook_id, event_id)
) WITHOUT ROWID;
CREATE INDEX deliveries_by_status ON deliveries (hook_id, status, event_id) WHERE status <> 0;
CREATE INDEX deliveries_due ON deliveries (hook_id, next_attempt_on, event_id) WHERE next_attempt_on IS NOT NULL;

CREATE TABLE later_attempts (
    hook_id  BIGINT NOT NULL,
    event_id BIGINT NOT NULL,
    number   INTEGER NOT NULL,
    attempt  TEXT NOT NULL,
    PRIMARY KEY (hook_id, event_id, number)
) WITHOUT ROWID;

-- Single deliveries that were asked to be sent once more.
CREATE TABLE resends (
    hook_id  BIGINT NOT NULL,
    id       BIGINT NOT NULL,
    event_id BIGINT NOT NULL,
    PRIMARY KEY (hook_id, id)
) WITHOUT ROWID;

-- What is left of each replay: the ids above `above`, up to `through`.
CREATE TABLE replays (
    hook_id     BIGINT NOT NULL,
    id          BIGINT NOT NULL,
    above       BIGINT NOT NULL,
    through     BIGINT NOT NULL,
    only_failed BOOLEAN NOT NULL,
    PRIMARY KEY (hook_id, id)
) WITHOUT ROWID;

-- The next entry to read in each Certificate Transparency log, and the last org that already has it.
CREATE TABLE ct_logs (
    name       TEXT PRIMARY KEY,
    next_index BIGINT NOT NULL,
    told_org   BIGINT NOT NULL,
    owner      BIGINT
);

-- The console's sessions and sign-in links, by the hash of their token. What they grant is encrypted.
CREATE TABLE passes (
    token_hash BLOB PRIMARY KEY,
    sealed     BLOB NOT NULL,
    expires_on BIGINT NOT NULL
);
CREATE INDEX passes_by_expiry ON passes (expires_on);

-- Fixed statistics, so that plans do not depend on the data. Without any, the planner takes a log or a hook to have
-- ten rows, and walks through all of them rather than use the index that fits. Do not run ANALYZE.
ANALYZE sqlite_schema;
INSERT INTO sqlite_stat1 VALUES
    ('events', 'sqlite_autoindex_events_1', '10000000 1000000 1'),
    ('events', 'events_by_type', '10000000 1000000 10000 1'),
    ('events', 'events_by_expiry', '10000000 10'),
    ('events', 'events_by_suborg', '1000000 10000 1'),
    ('events', 'events_by_entity', '1000000 100000 5 1'),
    ('events', 'events_by_key', '1000000 100000 1'),
    ('deliveries', 'deliveries', '10000000 1000000 1'),
    ('deliveries', 'deliveries_by_status', '100000 10000 5000 1'),
    ('deliveries', 'deliveries_due', '10000 1000 2 1'),
    ('later_attempts', 'later_attempts', '1000000 100000 3 1'),
    ('orgs', NULL, '100000'),
    ('orgs', 'orgs_by_parent', '100000 10000 1'),
    ('orgs', 'orgs_deleted', '10 2');
