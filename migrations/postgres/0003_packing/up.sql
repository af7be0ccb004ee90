-- The SQLite migration explains the columns.

-- Running nodes queue behind a lock that is waited for, so most tries are short. Autovacuum gives way only after 1 s.
DO $$
BEGIN
    FOR try IN 1..30 LOOP
        BEGIN
            PERFORM set_config('lock_timeout', CASE WHEN try % 5 = 0 THEN '1500ms' ELSE '100ms' END, true);
            LOCK TABLE events, nodes;
            RETURN;
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            PERFORM pg_sleep(0.6);
        END;
    END LOOP;
    RAISE 'a long transaction, such as pg_dump, is using the table events; start hooklog again when it has ended';
END $$;

ALTER TABLE events ALTER COLUMN body DROP NOT NULL;
ALTER TABLE events ADD COLUMN unpacked_size INTEGER;
ALTER TABLE events ADD COLUMN packed_body BYTEA;
-- It is not compressed a second time, and stays in its row as long as that fits a page.
ALTER TABLE events ALTER COLUMN packed_body SET STORAGE EXTERNAL;
ALTER TABLE events SET (toast_tuple_target = 8160);

ALTER TABLE nodes ADD COLUMN format INTEGER NOT NULL DEFAULT 1;
