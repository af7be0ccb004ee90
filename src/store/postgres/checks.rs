//! What hooklog checks about a PostgreSQL database before it relies on it.

use std::collections::BTreeSet;

use anyhow::{bail, ensure};
use diesel::{
    PgConnection, QueryResult, QueryableByName, RunQueryDsl,
    connection::SimpleConnection,
    sql_types::{Nullable, Text},
};

use crate::store::transfer::table_names;

/// Roles as which Supabase and PostgREST run the queries of anybody on the internet.
pub const ANONYMOUS_ROLES: &str = "'anon', 'authenticated', 'anonymous', 'web_anon'";
const OWN_SCHEMA: &str = "run `CREATE SCHEMA hooklog`, and add `schema=hooklog` to the parameters of the database URL";
const IN_CURRENT_SCHEMA: &str = "relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema())";
const OWN_FUNCTIONS: &str = "'append_events', 'has_erased_keys', 'with_usage_notes'";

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
    require_right_to_create(conn, &schema)?;
    let query = format!("SELECT relname::text AS text FROM pg_class WHERE {}", own_tables());
    let mut found: BTreeSet<String> = texts(conn, &query)?.into_iter().collect();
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

/// Since PostgreSQL 15, only a database's owner may create tables in `public`.
fn require_right_to_create(conn: &mut PgConnection, schema: &str) -> anyhow::Result<()> {
    let remedy = "SELECT format('As the database''s owner, run `GRANT CREATE ON SCHEMA %1$I TO %2$I`. Or run \
        `CREATE SCHEMA hooklog AUTHORIZATION %2$I`, and add `schema=hooklog` to the parameters of the database URL', \
        current_schema(), current_user) AS text WHERE NOT has_schema_privilege(current_schema(), 'CREATE')";
    match texts(conn, remedy)?.pop() {
        Some(remedy) => bail!("this database user may not create tables in the schema {schema}. {remedy}"),
        None => Ok(()),
    }
}

/// A condition on `pg_class`.
fn own_tables() -> String {
    format!("{IN_CURRENT_SCHEMA} AND relname IN ('__diesel_schema_migrations', '{}')", table_names().join("', '"))
}

/// Takes hooklog's tables, their sequences and its functions away from the anonymous roles, to which default grants may
/// have opened them. Call it in the migration's transaction, so that a new table is never open.
pub fn close_own_objects(conn: &mut PgConnection) -> anyhow::Result<()> {
    let tables = own_tables();
    let was_open_to = anonymous_roles_with(conn, Right::Any, &tables)?;
    // For `REVOKE`, a sequence is a table.
    let statements = format!(
        "SELECT format('REVOKE ALL ON %s FROM %s CASCADE', object, roles) AS text FROM ( \
            SELECT oid::regclass::text, relowner FROM pg_class WHERE {tables} OR (relkind = 'S' AND oid IN \
                (SELECT objid FROM pg_depend WHERE refobjid IN (SELECT oid FROM pg_class WHERE {tables}))) \
            UNION ALL SELECT 'FUNCTION ' || oid::regprocedure, proowner FROM pg_proc WHERE proname IN ({OWN_FUNCTIONS}) \
                AND pronamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema()) \
         ) objects (object, owner), (SELECT string_agg(text, ', ') AS roles FROM ({}) roles) listed \
         WHERE pg_has_role(owner, 'USAGE')",
        anonymous_roles()
    );
    for statement in texts(conn, &statements)? {
        conn.batch_execute(&statement)?;
    }
    let roles = anonymous_roles_with(conn, Right::Any, &tables)?.join(", ");
    ensure!(
        roles.is_empty(),
        "these roles can use hooklog's tables, and so every org's events and keys, by a grant that this database user cannot \
         take back: {roles}. Revoke it as the user who gave it, or take them out of the role from which they inherit it"
    );
    if !was_open_to.is_empty() {
        tracing::info!(roles = was_open_to.join(", "), "closed hooklog's tables to anonymous roles");
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub enum Right {
    Any,
    Write,
}

/// A query for the anonymous roles that exist. `public` stands for every role.
fn anonymous_roles() -> String {
    format!(
        "SELECT 'public' AS text UNION \
         SELECT rolname::text FROM pg_roles WHERE rolname IN ({ANONYMOUS_ROLES}) AND rolname <> current_user"
    )
}

/// The anonymous roles that have this right on one of the tables that a condition on `pg_class` selects.
pub fn anonymous_roles_with(conn: &mut PgConnection, right: Right, tables: &str) -> QueryResult<Vec<String>> {
    let (column_rights, policy_applies) = match right {
        Right::Any => ("SELECT, INSERT, UPDATE", "true"),
        Right::Write => ("INSERT, UPDATE", "polcmd <> 'r'"),
    };
    // The role 0 is PUBLIC.
    let has_policy = format!(
        "EXISTS (SELECT FROM pg_policy, unnest(polroles) role WHERE polrelid = pg_class.oid AND polpermissive AND {policy_applies} \
         AND CASE WHEN role = 0 THEN true WHEN text = 'public' THEN false ELSE pg_has_role(text, role, 'USAGE') END)"
    );
    let query = format!(
        "SELECT text FROM ({}) roles \
         WHERE EXISTS (SELECT FROM pg_class WHERE {tables} AND (NOT relrowsecurity OR {has_policy}) \
            AND has_schema_privilege(text, relnamespace, 'USAGE') \
            AND (has_table_privilege(text, oid, 'DELETE') OR has_any_column_privilege(text, oid, '{column_rights}'))) \
         ORDER BY text",
        anonymous_roles()
    );
    texts(conn, &query)
}

/// Settings that hooklog can run with, but that the operator should know about.
pub fn warnings(conn: &mut PgConnection) -> QueryResult<Vec<String>> {
    let mut warnings = Vec::new();
    if texts(conn, "SELECT current_setting('fsync') AS text")? == ["off"] {
        warnings
            .push("PostgreSQL runs with fsync off, so a power cut can lose events that were answered as stored".into());
    }
    Ok(warnings)
}
