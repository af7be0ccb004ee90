-- The SQLite migration explains the columns, and PostgreSQL's migration 0003 this way of locking.

DO $$
BEGIN
    FOR try IN 1..30 LOOP
        BEGIN
            PERFORM set_config('lock_timeout', CASE WHEN try % 5 = 0 THEN '1500ms' ELSE '100ms' END, true);
            LOCK TABLE orgs;
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(0.6);
        END;
    END LOOP;
    RAISE 'a long transaction, such as pg_dump, is using the tables; start hooklog again when it has ended';
END $$;

ALTER TABLE orgs ADD COLUMN auto_enable TEXT NOT NULL DEFAULT '[]';

CREATE TABLE rejections (
    org_id         BIGINT NOT NULL,
    event_type     TEXT COLLATE "C" NOT NULL,
    reason         TEXT COLLATE "C" NOT NULL,
    message        TEXT NOT NULL,
    count          BIGINT NOT NULL,
    last_on        BIGINT NOT NULL,
    last_entity_id TEXT,
    expires_on     BIGINT NOT NULL,
    log_id         BIGINT NOT NULL,
    PRIMARY KEY (org_id, event_type, reason)
);
CREATE INDEX rejections_by_expiry ON rejections (expires_on);
CREATE INDEX rejections_by_log ON rejections (log_id, org_id);

CREATE TABLE submissions (
    id         BYTEA PRIMARY KEY,
    log_id     BIGINT NOT NULL,
    expires_on BIGINT NOT NULL,
    sealed     BYTEA
);
CREATE INDEX submissions_by_log ON submissions (log_id, expires_on);
