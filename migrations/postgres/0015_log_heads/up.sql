-- Where each log ends. While any transaction holds a snapshot, every update of a row leaves a version that all later
-- lookups must pass. So a commit only locks its logs' rows, and the newest event says the rest.
CREATE VIEW log_heads AS
SELECT logs.id, greatest(head, newest.id) AS head, greatest(last_created_on, newest.created_on) AS last_created_on,
    coalesce(newest.expires_on, 0) AS last_expires_on, unordered_until, last_created_on AS saved_on
FROM logs
LEFT JOIN LATERAL (SELECT id, created_on, expires_on FROM events WHERE log_id = logs.id ORDER BY id DESC LIMIT 1) newest ON true;

-- Appends events in one round trip, in the usual case: see `store/events/append_at_once.rs`. It returns their ids, or
-- null if it has done nothing because the case is another.
--
-- A body lacks its start, `{"id":N`, and is compressed if it has a size.
-- Each statement here sees what was committed before it began, so the checks hold once the logs are locked.
CREATE OR REPLACE FUNCTION append_events(
    channel TEXT, now_millis BIGINT, checked_orgs BIGINT[], checked_keys TEXT[],
    log_ids BIGINT[], org_ids BIGINT[], types TEXT[], sources TEXT[], entities TEXT[], are_unique BOOLEAN[],
    keys TEXT[], hashes BYTEA[], expiries BIGINT[], bodies BYTEA[], sizes BIGINT[], traces BYTEA[]
) RETURNS BIGINT[] LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
DECLARE
    ids BIGINT[];
BEGIN
    PERFORM FROM logs WHERE id = ANY (log_ids) ORDER BY id FOR UPDATE;

    -- The caller read the time before this wait, which would otherwise come off the events' lives.
    IF clock_timestamp() - statement_timestamp() > INTERVAL '200 ms' THEN
        RETURN NULL;
    END IF;

    -- `OFFSET 0` keeps these as one lookup for each event. As joins, they may scan `events` when statistics are stale.
    IF EXISTS (SELECT FROM orgs WHERE id = ANY (checked_orgs) AND deleted_on IS NOT NULL) OR EXISTS (
        SELECT FROM unnest(checked_orgs, checked_keys) AS checked (org, key)
        WHERE key IS NOT NULL AND EXISTS (
            SELECT FROM events
            WHERE org_id = org AND idempotency_key = key COLLATE "C" AND expires_on + 0 > now_millis OFFSET 0
        )
    ) OR EXISTS (
        SELECT FROM unnest(log_ids, entities, are_unique) AS checked (log, entity, is_unique)
        WHERE is_unique AND EXISTS (SELECT FROM events WHERE log_id = log AND entity_id = entity COLLATE "C" OFFSET 0)
    ) THEN
        RETURN NULL;
    END IF;

    WITH heads AS MATERIALIZED (SELECT * FROM log_heads WHERE id = ANY (log_ids))
    SELECT coalesce(array_agg(new_id ORDER BY number), '{}') INTO ids
    FROM (
        SELECT number, head + row_number() OVER (PARTITION BY log ORDER BY number) AS new_id
        FROM unnest(log_ids, expiries) WITH ORDINALITY AS added (log, expiry, number)
        JOIN heads ON id = log
        WHERE last_created_on <= now_millis AND last_expires_on <= expiry
    ) AS numbered;
    IF cardinality(ids) <> cardinality(log_ids) THEN
        RETURN NULL;
    END IF;

    INSERT INTO events (log_id, id, org_id, event_type, source, entity_id, idempotency_key, content_hash, created_on,
        expires_on, body, unpacked_size, packed_body, trace)
    SELECT log, id, org, type, source, entity, key, hash, now_millis, expiry,
        CASE WHEN size IS NULL THEN start || body END, size + length(start),
        CASE WHEN size IS NOT NULL THEN start || body END, trace
    FROM unnest(log_ids, ids, org_ids, types, sources, entities, keys, hashes, expiries, bodies, sizes, traces)
        AS added (log, id, org, type, source, entity, key, hash, expiry, body, size, trace),
        convert_to('{"id":' || id, 'UTF8') AS start;

    -- Once a minute, as `SAVE_INTERVAL_MILLIS` says for the other way to append.
    UPDATE logs SET head = newest, last_created_on = now_millis, last_expires_on = expiry
    FROM (
        SELECT log, max(id) AS newest, max(expiry) AS expiry
        FROM unnest(log_ids, ids, expiries) AS added (log, id, expiry) GROUP BY log
    ) AS grown
    WHERE id = log AND last_created_on <= now_millis - 60000;

    -- A notification holds 8,000 bytes at most.
    PERFORM pg_notify(channel, json_build_object('Appended', json_agg(news))::TEXT)
    FROM (
        SELECT ARRAY[log, org, max(id)] AS news, row_number() OVER () / 120 AS part
        FROM unnest(log_ids, org_ids, ids) AS added (log, org, id) GROUP BY log, org
    ) AS newest
    GROUP BY part;
    RETURN ids;
END $$;
