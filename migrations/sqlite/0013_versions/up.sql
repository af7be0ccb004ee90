-- A type's older versions, as JSON.
ALTER TABLE event_types ADD COLUMN versions TEXT;
-- It changes with any type, once one has had versions. Every read of events also reads it, so no node converts an event
-- by types that are older than the event.
ALTER TABLE catalog_counter ADD COLUMN versions_revision BIGINT NOT NULL DEFAULT 0;

-- These repeat what an org's `extras` and a hook's `settings` say, so that the pins can be counted.
CREATE TABLE org_versions (
    org_id      BIGINT NOT NULL PRIMARY KEY,
    api_version TEXT NOT NULL
);
ALTER TABLE hooks ADD COLUMN api_version TEXT;
CREATE INDEX hooks_by_version ON hooks (api_version) WHERE api_version IS NOT NULL;
