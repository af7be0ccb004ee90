-- Where each log ends. Here its row says so, since every commit updates that. On PostgreSQL the row lags behind.
CREATE VIEW log_heads AS
SELECT id, head, last_created_on, last_expires_on, unordered_until, last_created_on AS saved_on FROM logs;
