//! The name of an outbox, and the SQL that creates one.

use std::{fmt, str::FromStr};

use crate::store::postgres::checks::ANONYMOUS_ROLES;

pub const CHANNEL: &str = "hooklog_outbox";
/// Django writes an empty text where others write NULL.
pub const IS_WAITING: &str = "coalesce(btrim(error::text), '') = ''";
/// This leaves room for the suffix of the index's name.
const MAX_NAME_BYTES: usize = 50;

/// A name that is safe to put into SQL.
#[derive(Clone)]
pub struct OutboxTable {
    schema: Option<String>,
    name: String,
}

impl FromStr for OutboxTable {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (schema, name) = text.split_once('.').map_or((None, text), |(schema, name)| (Some(schema), name));
        let is_plain = |part: &str| {
            (1..=MAX_NAME_BYTES).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        if !schema.into_iter().chain([name]).all(is_plain) {
            return Err(format!(
                "expected NAME or SCHEMA.NAME, each of up to {MAX_NAME_BYTES} letters, digits and `_`"
            ));
        }
        Ok(Self { schema: schema.map(Into::into), name: name.into() })
    }
}

impl fmt::Display for OutboxTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.beside(""))
    }
}

impl OutboxTable {
    /// The quoted name of another object in the same schema.
    fn beside(&self, ending: &str) -> String {
        let schema = self.schema.as_ref().map(|schema| format!("\"{schema}\".")).unwrap_or_default();
        format!("{schema}\"{}{ending}\"", self.name)
    }

    /// The statements that create the table. It is safe to run them again.
    pub fn definition(&self) -> String {
        let name = &self.name;
        let wake = self.beside("_wake");
        format!(
            r#"CREATE TABLE IF NOT EXISTS {self} (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    org             text NOT NULL,
    type            text NOT NULL,
    data            json NOT NULL,
    source          text,
    api_version     text,
    entity_id       text,
    idempotency_key text,
    traceparent     text,
    created_on      timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- Why hooklog refused the row. Set it to NULL to have the row tried again.
    error           text
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
CREATE INDEX IF NOT EXISTS "{name}_ready" ON {self} (id) WHERE {IS_WAITING};
CREATE INDEX IF NOT EXISTS "{name}_refused" ON {self} (id) WHERE error IS NOT NULL;

-- Whoever can insert can publish for every org, and default grants may have opened the table to anybody.
REVOKE ALL ON {self} FROM PUBLIC;
DO $$ DECLARE anonymous regrole; BEGIN
    FOR anonymous IN SELECT oid FROM pg_roles WHERE rolname IN ({ANONYMOUS_ROLES}) AND rolname <> current_user LOOP
        EXECUTE format('REVOKE ALL ON {self} FROM %s', anonymous);
    END LOOP;
END $$;

-- This wakes hooklog at the commit. Without it, rows wait for up to two seconds. Behind a pooler it is not needed.
CREATE OR REPLACE FUNCTION {wake}() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN NOTIFY {CHANNEL}; RETURN NULL; END $$;
DROP TRIGGER IF EXISTS wake_on_insert ON {self};
CREATE TRIGGER wake_on_insert AFTER INSERT ON {self} FOR EACH STATEMENT EXECUTE FUNCTION {wake}();
DROP TRIGGER IF EXISTS wake_on_retry ON {self};
CREATE TRIGGER wake_on_retry AFTER UPDATE OF error ON {self}
    FOR EACH ROW WHEN (coalesce(btrim(NEW.error::text), '') = '') EXECUTE FUNCTION {wake}();
"#
        )
    }
}
