-- The tables of the SQLite migration, which explains them. Indexed text sorts by bytes, as it does there.

CREATE TABLE meta (
    name  TEXT PRIMARY KEY,
    value BYTEA NOT NULL
);

CREATE TABLE catalog_counter (
    id   BIGINT PRIMARY KEY,
    last BIGINT NOT NULL
);
INSERT INTO catalog_counter VALUES (1, 0);

CREATE TABLE changes (
    id         BIGINT PRIMARY KEY,
    kind       SMALLINT NOT NULL,
    subject    BIGINT NOT NULL,
    created_on BIGINT NOT NULL
);

CREATE TABLE nodes (
    id         BIGINT PRIMARY KEY,
    expires_on BIGINT NOT NULL,
    leaving    BOOLEAN NOT NULL
) WITH (fillfactor = 50);

CREATE TABLE orgs (
    id              BIGINT PRIMARY KEY,
    public_id       TEXT NOT NULL,
    parent_id       BIGINT,
    name            TEXT,
    status          TEXT NOT NULL,
    status_by_admin BOOLEAN NOT NULL,
    allow_suborgs   BOOLEAN NOT NULL,
    domains         TEXT NOT NULL,
    created_on      BIGINT NOT NULL,
    deleted_on      BIGINT,
    expired_through BIGINT NOT NULL DEFAULT 0
);
CREATE UNIQUE INDEX orgs_by_public_id ON orgs (public_id) WHERE deleted_on IS NULL;
CREATE INDEX orgs_by_parent ON orgs (parent_id, id);
CREATE INDEX orgs_deleted ON orgs (parent_id) WHERE deleted_on IS NOT NULL;

CREATE TABLE retired_ids (
    public_id TEXT PRIMARY KEY,
    parent_id BIGINT
);

CREATE TABLE api_keys (
    id         BIGINT PRIMARY KEY,
    public_id  TEXT NOT NULL UNIQUE,
    token_hash BYTEA NOT NULL UNIQUE,
    name       TEXT,
    org_id     BIGINT,
    scopes     TEXT NOT NULL,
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
    event_type TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (org_id, event_type)
);

CREATE TABLE logs (
    id              BIGINT PRIMARY KEY,
    head            BIGINT NOT NULL DEFAULT 0,
    last_created_on BIGINT NOT NULL DEFAULT 0,
    last_expires_on BIGINT NOT NULL DEFAULT 0,
    unordered_until BIGINT NOT NULL DEFAULT 0,
    expired_through BIGINT NOT NULL DEFAULT 0
) WITH (fillfactor = 50);

CREATE TABLE events (
    log_id          BIGINT NOT NULL,
    id              BIGINT NOT NULL,
    org_id          BIGINT NOT NULL,
    event_type      TEXT COLLATE "C" NOT NULL,
    source          TEXT NOT NULL,
    entity_id       TEXT COLLATE "C",
    idempotency_key TEXT COLLATE "C",
    content_hash    BYTEA,
    created_on      BIGINT NOT NULL,
    expires_on      BIGINT NOT NULL,
    body            BYTEA NOT NULL,
    PRIMARY KEY (log_id, id)
);
CREATE INDEX events_by_type ON events (log_id, event_type, id);
CREATE INDEX events_by_expiry ON events (expires_on);
CREATE INDEX events_by_suborg ON events (org_id, id) WHERE org_id <> log_id;
CREATE INDEX events_by_entity ON events (log_id, entity_id, id) WHERE entity_id IS NOT NULL;
CREATE INDEX events_by_key ON events (org_id, idempotency_key) WHERE idempotency_key IS NOT NULL;

CREATE TABLE hooks (
    id              BIGINT PRIMARY KEY,
    public_id       TEXT NOT NULL UNIQUE,
    org_id          BIGINT NOT NULL,
    log_id          BIGINT NOT NULL,
    hook_type       TEXT NOT NULL,
    include_suborgs BOOLEAN NOT NULL,
    start_after     BIGINT NOT NULL,
    settings        TEXT NOT NULL,
    sealed          BYTEA NOT NULL,
    created_on      BIGINT NOT NULL
);
CREATE INDEX hooks_by_org ON hooks (org_id, id);

CREATE TABLE hook_states (
    hook_id         BIGINT PRIMARY KEY,
    status          TEXT NOT NULL,
    revision        BIGINT NOT NULL DEFAULT 0,
    position        BIGINT NOT NULL,
    acked_through   BIGINT NOT NULL DEFAULT 0,
    health          TEXT NOT NULL,
    expired_count   BIGINT NOT NULL DEFAULT 0,
    expired_through BIGINT NOT NULL DEFAULT 0,
    counted_through BIGINT NOT NULL DEFAULT 0,
    owner           BIGINT
) WITH (fillfactor = 50);

CREATE TABLE deleted_hooks (
    hook_id BIGINT PRIMARY KEY
);

CREATE TABLE deliveries (
    hook_id         BIGINT NOT NULL,
    event_id        BIGINT NOT NULL,
    status          SMALLINT NOT NULL,
    attempt_count   INTEGER NOT NULL,
    tries           INTEGER NOT NULL,
    next_attempt_on BIGINT,
    replayed        BOOLEAN NOT NULL,
    was_settled     BOOLEAN NOT NULL,
    first_attempt   TEXT,
    PRIMARY KEY (hook_id, event_id)
);
CREATE INDEX deliveries_by_status ON deliveries (hook_id, status, event_id) WHERE status <> 0;
CREATE INDEX deliveries_due ON deliveries (hook_id, next_attempt_on, event_id) WHERE next_attempt_on IS NOT NULL;

CREATE TABLE later_attempts (
    hook_id  BIGINT NOT NULL,
    event_id BIGINT NOT NULL,
    number   INTEGER NOT NULL,
    attempt  TEXT NOT NULL,
    PRIMARY KEY (hook_id, event_id, number)
);

CREATE TABLE resends (
    hook_id  BIGINT NOT NULL,
    id       BIGINT NOT NULL,
    event_id BIGINT NOT NULL,
    PRIMARY KEY (hook_id, id)
);

CREATE TABLE replays (
    hook_id     BIGINT NOT NULL,
    id          BIGINT NOT NULL,
    above       BIGINT NOT NULL,
    through     BIGINT NOT NULL,
    only_failed BOOLEAN NOT NULL,
    PRIMARY KEY (hook_id, id)
);

CREATE TABLE ct_logs (
    name       TEXT PRIMARY KEY,
    next_index BIGINT NOT NULL,
    told_org   BIGINT NOT NULL,
    owner      BIGINT
);

CREATE TABLE passes (
    token_hash BYTEA PRIMARY KEY,
    sealed     BYTEA NOT NULL,
    expires_on BIGINT NOT NULL
);
CREATE INDEX passes_by_expiry ON passes (expires_on);
