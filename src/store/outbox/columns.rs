//! An outbox's columns as they really are, since an ORM may have made the table, and the SQL that reads them.

use diesel::{
    PgConnection,
    prelude::*,
    sql_types::{Bool, Integer, Text},
};

use super::OutboxTable;
use crate::{model::error::Result, store::unavailable};

const REQUIRED: [&str; 6] = ["id", "org", "type", "data", "created_on", "error"];
const OPTIONAL: [&str; 5] = ["source", "api_version", "entity_id", "idempotency_key", "traceparent"];
/// Text is cut at this length when it is read. Publishing refuses anything this long.
pub const MAX_TEXT_LENGTH: usize = 1025;
const CREATED_ON_MICROS: &str =
    "(extract(epoch FROM least(greatest(created_on, 'epoch'), '9999-01-01Z')) * 1000000)::bigint";

#[derive(QueryableByName)]
struct Column {
    #[diesel(sql_type = Text)]
    name: String,
    /// For a domain type, the name of its base type.
    #[diesel(sql_type = Text)]
    type_name: String,
    #[diesel(sql_type = Bool)]
    is_text: bool,
    #[diesel(sql_type = Bool)]
    is_nullable: bool,
    /// The `n` of `varchar(n)` or `char(n)`. It is negative for other text.
    #[diesel(sql_type = Integer)]
    max_length: i32,
}

#[derive(Default)]
pub struct Columns {
    /// The SQL that selects an `OutboxRow`, except for `data`.
    pub selection: String,
    /// The SQL for a value that tells apart two rows with the same id, after the table was emptied or created again.
    pub stamp: String,
    /// The SQL for whether a row has no time of its own. Its stamp then changes with every update.
    pub is_timeless: &'static str,
    pub max_error_length: i32,
    pub id_is_nullable: bool,
}

impl Columns {
    /// The error names the column at fault.
    pub fn read(conn: &mut PgConnection, table: &OutboxTable) -> Result<Self> {
        let query = format!(
            "SELECT attname::text AS name, coalesce(nullif(typbasetype, 0), atttypid)::regtype::text AS type_name, \
                typcategory = 'S' AS is_text, NOT attnotnull AS is_nullable, greatest(atttypmod, typtypmod) - 4 AS max_length \
             FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid WHERE attrelid = to_regclass('{table}') AND NOT attisdropped"
        );
        let columns: Vec<Column> = diesel::sql_query(query).load(conn)?;
        if columns.is_empty() {
            let advice = "`hooklog outbox-schema` prints the SQL that creates it, and --outbox-table names another";
            return Err(unavailable(format_args!("the table {table} does not exist; {advice}")));
        }
        Self::of(&columns).map_err(|error| unavailable(format_args!("{table} cannot be an outbox: {error}")))
    }

    fn of(columns: &[Column]) -> Result<Self, String> {
        let find = |name: &str| columns.iter().find(|column| column.name == name);
        for wanted in REQUIRED.into_iter().chain(OPTIONAL).filter(|name| find(name).is_none()) {
            // Ignoring a misspelled `entityId` column would publish events that no erasure by entity can find.
            if let Some(misspelled) =
                columns.iter().find(|column| column.name.to_lowercase().replace('_', "") == wanted.replace('_', ""))
            {
                return Err(format!("its column `{}` must be named `{wanted}`", misspelled.name));
            }
        }
        let required = |name: &str| find(name).ok_or_else(|| format!("it has no column `{name}`"));
        REQUIRED.into_iter().try_for_each(|name| required(name).map(drop))?;
        let id = required("id")?;
        let created_on = required("created_on")?;
        let error = required("error")?;
        if !["smallint", "integer", "bigint"].contains(&id.type_name.as_str()) {
            return Err(format!(
                "its column `id` is {}, and must be an integer that grows with each row",
                id.type_name
            ));
        }
        if !error.is_text {
            return Err(format!("its column `error` is {}, and must be text", error.type_name));
        }

        // A view has no `xmin`, the transaction that wrote the row.
        let other_stamp =
            if find("xmin").is_some() { "xmin::text::bigint" } else { "hashtext(created_on::text)::bigint" };
        let has_times = created_on.type_name.starts_with("timestamp");
        let stamp = if has_times {
            format!("CASE WHEN created_on IS NULL THEN coalesce({other_stamp}, 0) ELSE {CREATED_ON_MICROS} END")
        } else {
            format!("coalesce({other_stamp}, 0)")
        };
        let age = if created_on.type_name == "timestamp with time zone" {
            format!("CASE WHEN created_on IS NOT NULL THEN extract(epoch FROM now()) - {CREATED_ON_MICROS} / 1e6 END")
        } else {
            "NULL".into()
        };
        let optional = OPTIONAL.map(|name| match find(name) {
            Some(_) => {
                format!("CASE WHEN btrim({name}::text) <> '' THEN left({name}::text, {MAX_TEXT_LENGTH}) END AS {name}")
            }
            None => format!("NULL::text AS {name}"),
        });
        Ok(Self {
            selection: format!(
                "id::bigint AS id, {stamp} AS stamp, ({age})::float8 AS age_seconds, coalesce(left(org::text, 200), '') AS org, \
                 coalesce(left(type::text, 200), '') AS type_name, {}",
                optional.join(", ")
            ),
            stamp,
            is_timeless: if has_times { "created_on IS NULL" } else { "true" },
            max_error_length: if error.max_length > 0 { error.max_length } else { i32::MAX },
            id_is_nullable: id.is_nullable,
        })
    }
}
