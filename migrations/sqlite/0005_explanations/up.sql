-- Patterns, as JSON. A type that is registered later and matches one is enabled for the org.
ALTER TABLE orgs ADD COLUMN auto_enable TEXT NOT NULL DEFAULT '[]';

-- The publishes that were skipped or refused. `message` and `last_entity_id` are JSON.
CREATE TABLE rejections (
    org_id         BIGINT NOT NULL,
    event_type     TEXT NOT NULL,
    reason         TEXT NOT NULL,
    message        TEXT NOT NULL,
    count          BIGINT NOT NULL,
    last_on        BIGINT NOT NULL,
    last_entity_id TEXT,
    expires_on     BIGINT NOT NULL,
    log_id         BIGINT NOT NULL,
    PRIMARY KEY (org_id, event_type, reason)
) WITHOUT ROWID;
CREATE INDEX rejections_by_expiry ON rejections (expires_on);
CREATE INDEX rejections_by_log ON rejections (log_id, org_id);

-- The console's forms that were lately submitted, so that none is handled twice. `sealed` is the encrypted response,
-- and null until there is one. `log_id` is 0 for a form that concerns no org.
CREATE TABLE submissions (
    id         BLOB PRIMARY KEY,
    log_id     BIGINT NOT NULL,
    expires_on BIGINT NOT NULL,
    sealed     BLOB
);
CREATE INDEX submissions_by_log ON submissions (log_id, expires_on);
