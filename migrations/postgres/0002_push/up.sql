-- The SQLite migration explains these.

CREATE INDEX deliveries_in_line ON deliveries (hook_id, event_id) WHERE status = 1 AND NOT replayed;
CREATE INDEX deliveries_replayed_due ON deliveries (hook_id, next_attempt_on, event_id)
    WHERE next_attempt_on IS NOT NULL AND replayed;

CREATE TABLE replay_skips (
    hook_id   BIGINT NOT NULL,
    event_id  BIGINT NOT NULL,
    replay_id BIGINT NOT NULL,
    PRIMARY KEY (hook_id, event_id)
);
