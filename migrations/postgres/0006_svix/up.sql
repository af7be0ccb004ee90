-- The SQLite migration explains the columns, and PostgreSQL's migration 0003 this way of locking.

DO $$
BEGIN
    FOR try IN 1..30 LOOP
        BEGIN
            PERFORM set_config('lock_timeout', CASE WHEN try % 5 = 0 THEN '1500ms' ELSE '100ms' END, true);
            LOCK TABLE orgs, hooks, event_types;
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(0.6);
        END;
    END LOOP;
    RAISE 'a long transaction, such as pg_dump, is using the tables; start hooklog again when it has ended';
END $$;

ALTER TABLE orgs ADD COLUMN extras TEXT, ADD COLUMN uid TEXT;
ALTER TABLE event_types ADD COLUMN svix TEXT;
ALTER TABLE hooks ADD COLUMN uid TEXT;
CREATE UNIQUE INDEX orgs_by_uid ON orgs (uid) WHERE uid IS NOT NULL AND deleted_on IS NULL;
CREATE UNIQUE INDEX hooks_by_uid ON hooks (org_id, uid) WHERE uid IS NOT NULL;

-- Applications' ids are in order of time only when they are compared byte by byte.
CREATE INDEX orgs_in_byte_order ON orgs (public_id COLLATE "C") WHERE deleted_on IS NULL AND parent_id IS NULL;
