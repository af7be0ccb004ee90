-- The SQLite migration explains these.
ALTER TABLE event_types ADD COLUMN versions TEXT;
ALTER TABLE catalog_counter ADD COLUMN versions_revision BIGINT NOT NULL DEFAULT 0;

CREATE TABLE org_versions (
    org_id      BIGINT PRIMARY KEY,
    api_version TEXT NOT NULL
);
ALTER TABLE hooks ADD COLUMN api_version TEXT;
CREATE INDEX hooks_by_version ON hooks (api_version) WHERE api_version IS NOT NULL;
