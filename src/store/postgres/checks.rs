//! What hooklog checks about a PostgreSQL database before it relies on it.

use std::collections::BTreeSet;

use anyhow::{bail, ensure};
use diesel::{
    PgConnection, QueryResult, QueryableByName, RunQueryDsl,
    sql_types::{Array, Nullable, Text},
};

use crate::store::transfer::table_names;

/// Roles as which Supabase and PostgREST run the queries of anybody on the internet.
pub const ANONYMOUS_ROLES: &str = "'anon', 'authenticated', 'anonymous', 'web_anon'";
const OWN_SCHEMA: &str = "run `CREATE SCHEMA hooklog`, and add `schema=hooklog` to the parameters of the database URL";
const IN_CURRENT_SCHEMA: &str = "relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())";

#[derive(QueryableByName)]
struct Row {
    #[diesel(sql_type = Nullable<Text>)]
    text: Option<String>,
}

/// Returns the column `text` of a query, without NULLs. It leaves no prepared statement behind.
pub fn texts(conn: &mut PgConnection, query: &str) -> QueryResult<Vec<String>> {
    Ok(diesel::sql_query(query).load::<Row>(conn)?.into_iter().filter_map(|row| row.text).collect())
}

/// Checks that the schema exists, and that any tables with hooklog's names in it are really hooklog's. Call it before
/// migrating.
pub fn require_own_schema(conn: &mut PgConnection) -> anyhow::Result<()> {
    let Some(schema) = texts(conn, "SELECT current_schema()::text AS text")?.pop() else {
        bail!("the schema that the database URL names does not exist, or this user may not use it; create it");
    };
    let query = format!("SELECT relname::text AS text FROM pg_class WHERE {IN_CURRENT_SCHEMA} AND relname = ANY($1)");
    let names = [table_names(), vec!["__diesel_schema_migrations"]].concat();
    let found = diesel::sql_query(query).bind::<Array<Text>, _>(names).load::<Row>(conn)?;
    let mut found: BTreeSet<String> = found.into_iter().filter_map(|row| row.text).collect();
    if found.contains("catalog_counter") && found.contains("hook_states") {
        return Ok(());
    }
    if found.remove("__diesel_schema_migrations") {
        ensure!(
            texts(conn, "SELECT version::text AS text FROM __diesel_schema_migrations LIMIT 1")?.is_empty(),
            "the schema {schema} holds another program's diesel migrations. Give hooklog a schema of its own: {OWN_SCHEMA}"
        );
    }
    match found.first() {
        Some(table) => bail!(
            "the schema {schema} has another program's table `{table}`. Give hooklog a schema of its own: {OWN_SCHEMA}"
        ),
        None => Ok(()),
    }
}

/// The anonymous roles that can read or change one of the tables that a condition on `pg_class` selects.
pub fn anonymous_roles_with_access(conn: &mut PgConnection, tables: &str) -> QueryResult<Vec<String>> {
    // The role 0 is PUBLIC.
    let has_policy = "EXISTS (SELECT FROM pg_policy, unnest(polroles) role WHERE polrelid = pg_class.oid AND polpermissive \
        AND CASE WHEN role = 0 THEN true WHEN text = 'public' THEN false ELSE pg_has_role(text, role, 'USAGE') END)";
    let query = format!(
        "SELECT text FROM (SELECT 'public' UNION SELECT rolname::text FROM pg_roles \
            WHERE rolname IN ({ANONYMOUS_ROLES}) AND rolname <> current_user) roles (text) \
         WHERE EXISTS (SELECT FROM pg_class WHERE {tables} AND (NOT relrowsecurity OR {has_policy}) \
            AND has_schema_privilege(text, relnamespace, 'USAGE') \
            AND (has_table_privilege(text, oid, 'DELETE') OR has_any_column_privilege(text, oid, 'SELECT, INSERT, UPDATE'))) \
         ORDER BY text"
    );
    texts(conn, &query)
}

/// Settings that hooklog can run with, but that the operator should know about.
pub fn warnings(conn: &mut PgConnection) -> QueryResult<Vec<String>> {
    let mut warnings = Vec::new();
    let names = table_names().join("', '");
    let roles =
        anonymous_roles_with_access(conn, &format!("{IN_CURRENT_SCHEMA} AND relname IN ('{names}')"))?.join(", ");
    if !roles.is_empty() {
        warnings.push(format!(
            "these roles can read or change hooklog's tables, and so every account's events and keys: {roles}. If the schema \
             is hooklog's alone, run `REVOKE ALL ON ALL TABLES IN SCHEMA name FROM {roles}`; else revoke it for each of its tables"
        ));
    }
    if texts(conn, "SELECT current_setting('fsync') AS text")? == ["off"] {
        warnings
            .push("PostgreSQL runs with fsync off, so a power cut can lose events that were answered as stored".into());
    }
    Ok(warnings)
}
