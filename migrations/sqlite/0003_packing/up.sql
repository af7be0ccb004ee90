-- An event has either `body`, or `packed_body` with the size that it unpacks to. A node that knows only `body` then
-- fails to read the event, and cannot send it in a wrong form. None of this touches the stored rows.
ALTER TABLE events ALTER COLUMN body DROP NOT NULL;
ALTER TABLE events ADD COLUMN unpacked_size INTEGER;
ALTER TABLE events ADD COLUMN packed_body BLOB;

-- The newest storage format that the node can read.
ALTER TABLE nodes ADD COLUMN format INTEGER NOT NULL DEFAULT 1;
