-- JSON, with an org's `metadata` and what only Svix's API uses. A hook has both among its settings.
ALTER TABLE orgs ADD COLUMN extras TEXT;
ALTER TABLE event_types ADD COLUMN svix TEXT;
-- A copy of the `uid` in the JSON, for finding the row.
ALTER TABLE orgs ADD COLUMN uid TEXT;
ALTER TABLE hooks ADD COLUMN uid TEXT;
CREATE UNIQUE INDEX orgs_by_uid ON orgs (uid) WHERE uid IS NOT NULL AND deleted_on IS NULL;
CREATE UNIQUE INDEX hooks_by_uid ON hooks (org_id, uid) WHERE uid IS NOT NULL;
