-- A delivery's status may now be 4, superseded. One with status 1 and no `next_attempt_on` waits behind its entity.

-- Under `orderBy`, a digest of the event's org and `entityId`, or 0 if it has none.
ALTER TABLE deliveries ADD COLUMN entity BIGINT;
-- It was in a batch that was refused, and now goes in one of at most this many events.
ALTER TABLE deliveries ADD COLUMN batch_limit INTEGER;
-- Its latest lease: the end, when the event comes again after that, and how many leases it has had.
ALTER TABLE deliveries ADD COLUMN leased_until BIGINT;
ALTER TABLE deliveries ADD COLUMN leasable_on BIGINT;
ALTER TABLE deliveries ADD COLUMN lease_count INTEGER;

-- The count of expired events that a lease last told a worker.
ALTER TABLE hook_states ADD COLUMN reported_expired_count BIGINT NOT NULL DEFAULT 0;

CREATE INDEX deliveries_by_entity ON deliveries (hook_id, entity, event_id) WHERE status = 1;
INSERT INTO sqlite_stat1 VALUES ('deliveries', 'deliveries_by_entity', '1000 100 2 1');
ANALYZE sqlite_schema;
