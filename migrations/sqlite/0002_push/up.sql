-- An ordered hook reads its line and its replayed deliveries apart, and must not wade through one to find the other.
CREATE INDEX deliveries_in_line ON deliveries (hook_id, event_id) WHERE status = 1 AND NOT replayed;
CREATE INDEX deliveries_replayed_due ON deliveries (hook_id, next_attempt_on, event_id)
    WHERE next_attempt_on IS NOT NULL AND replayed;

-- Events that were acknowledged by id after a replay was asked for. The replays up to `replay_id` pass over them.
CREATE TABLE replay_skips (
    hook_id   BIGINT NOT NULL,
    event_id  BIGINT NOT NULL,
    replay_id BIGINT NOT NULL,
    PRIMARY KEY (hook_id, event_id)
) WITHOUT ROWID;

INSERT INTO sqlite_stat1 VALUES
    ('deliveries', 'deliveries_in_line', '1000 100 1'),
    ('deliveries', 'deliveries_replayed_due', '1000 100 2 1');
-- Loads those statistics, and measures nothing.
ANALYZE sqlite_schema;
