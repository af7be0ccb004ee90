//! Upserts, updates and lookups of many rows through one prepared statement.
//!
//! diesel prepares updates, upserts and batch inserts again every time, which costs more than running them.
//! Here SQLite runs one cached statement for each row, and PostgreSQL one for all rows, over arrays.

use std::marker::PhantomData;

use diesel::{
    PgConnection, QueryResult, RunQueryDsl, SqliteConnection,
    pg::Pg,
    query_builder::{AstPass, Query, QueryFragment, QueryId},
    query_dsl::LoadQuery,
    sql_types::{Array, BigInt, Binary, Bool, Nullable, Text},
    sqlite::Sqlite,
};

use super::db::{Backend, Db};
use crate::model::error::Result;

/// The SQL before and after the rows. The implementing type is the statement's key in the cache.
pub trait Upsert: 'static {
    const INTO: &'static str;
    const ON_CONFLICT: &'static str = "";
}

/// An update that reads its keys and values from the table `changed`.
pub trait Update: 'static {
    /// The names of the columns of `changed`.
    const CHANGED: &'static str;
    const UPDATE: &'static str;
}

/// A query that reads its keys from the table `wanted`. The implementing type is the statement's key in the cache.
pub trait Lookup: 'static {
    /// The names of the columns of `wanted`.
    const WANTED: &'static str;
    const SELECT: &'static str;
    type Columns: 'static;
}

/// The SQL that comes before and after the rows.
trait StatementText: 'static {
    const BEFORE: &'static [&'static str];
    const AFTER: &'static [&'static str];
}

struct Upserting<U>(U);
impl<U: Upsert> StatementText for Upserting<U> {
    const BEFORE: &'static [&'static str] = &[U::INTO];
    const AFTER: &'static [&'static str] = &[U::ON_CONFLICT];
}

struct Updating<U>(U);
impl<U: Update> StatementText for Updating<U> {
    const BEFORE: &'static [&'static str] = &["WITH changed (", U::CHANGED, ") AS ("];
    const AFTER: &'static [&'static str] = &[") ", U::UPDATE];
}

pub struct LookingUp<L>(L);
impl<L: Lookup> StatementText for LookingUp<L> {
    const BEFORE: &'static [&'static str] = &["WITH wanted (", L::WANTED, ") AS ("];
    const AFTER: &'static [&'static str] = &[") ", L::SELECT];
}

pub enum Column<'a> {
    Ints(Vec<Option<i64>>),
    Bools(Vec<bool>),
    Texts(Vec<Option<&'a str>>),
    Blobs(Vec<Option<&'a [u8]>>),
}

pub fn ints<'a, R, V: Into<Option<i64>>>(rows: &'a [R], value: impl Fn(&'a R) -> V) -> Column<'a> {
    Column::Ints(rows.iter().map(|row| value(row).into()).collect())
}

pub fn bools<'a, R>(rows: &'a [R], value: impl Fn(&'a R) -> bool) -> Column<'a> {
    Column::Bools(rows.iter().map(value).collect())
}

pub fn texts<'a, R, V: Into<Option<&'a str>>>(rows: &'a [R], value: impl Fn(&'a R) -> V) -> Column<'a> {
    Column::Texts(rows.iter().map(|row| value(row).into()).collect())
}

pub fn blobs<'a, R, V: Into<Option<&'a [u8]>>>(rows: &'a [R], value: impl Fn(&'a R) -> V) -> Column<'a> {
    Column::Blobs(rows.iter().map(|row| value(row).into()).collect())
}

pub struct Statement<'a, U> {
    columns: &'a [Column<'a>],
    /// The row that SQLite is executing.
    row: usize,
    text: PhantomData<U>,
}

impl<L: Lookup> Query for Statement<'_, LookingUp<L>> {
    type SqlType = L::Columns;
}

impl<U: StatementText> QueryId for Statement<'_, U> {
    type QueryId = U;
}

impl<U, Conn> RunQueryDsl<Conn> for Statement<'_, U> {}

impl<U: StatementText> QueryFragment<Sqlite> for Statement<'_, U> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Sqlite>) -> QueryResult<()> {
        U::BEFORE.iter().for_each(|text| out.push_sql(text));
        for (index, column) in self.columns.iter().enumerate() {
            out.push_sql(if index == 0 { " VALUES (" } else { ", " });
            match column {
                Column::Ints(values) => out.push_bind_param::<Nullable<BigInt>, _>(&values[self.row]),
                Column::Bools(values) => out.push_bind_param::<Bool, _>(&values[self.row]),
                Column::Texts(values) => out.push_bind_param::<Nullable<Text>, _>(&values[self.row]),
                Column::Blobs(values) => out.push_bind_param::<Nullable<Binary>, _>(&values[self.row]),
            }?;
        }
        out.push_sql(") ");
        U::AFTER.iter().for_each(|text| out.push_sql(text));
        Ok(())
    }
}

impl<U: StatementText> QueryFragment<Pg> for Statement<'_, U> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        U::BEFORE.iter().for_each(|text| out.push_sql(text));
        for (index, column) in self.columns.iter().enumerate() {
            out.push_sql(if index == 0 { " SELECT unnest(" } else { "), unnest(" });
            match column {
                Column::Ints(values) => out.push_bind_param::<Array<Nullable<BigInt>>, _>(values),
                Column::Bools(values) => out.push_bind_param::<Array<Bool>, _>(values),
                Column::Texts(values) => out.push_bind_param::<Array<Nullable<Text>>, _>(values),
                Column::Blobs(values) => out.push_bind_param::<Array<Nullable<Binary>>, _>(values),
            }?;
        }
        out.push_sql(") ");
        U::AFTER.iter().for_each(|text| out.push_sql(text));
        Ok(())
    }
}

impl Db {
    /// No key may occur twice among the rows.
    pub(super) fn upsert<'a, U: Upsert, R, const N: usize>(
        &mut self,
        _statement: U,
        rows: &'a [R],
        columns: impl FnOnce(&'a [R]) -> [Column<'a>; N],
    ) -> Result<()> {
        self.execute_for::<Upserting<U>>(rows.len(), &columns(rows))
    }

    pub(super) fn update<'a, U: Update, R, const N: usize>(
        &mut self,
        _statement: U,
        rows: &'a [R],
        columns: impl FnOnce(&'a [R]) -> [Column<'a>; N],
    ) -> Result<()> {
        self.execute_for::<Updating<U>>(rows.len(), &columns(rows))
    }

    fn execute_for<S: StatementText>(&mut self, rows: usize, columns: &[Column<'_>]) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        let statement = |row| Statement::<S> { columns, row, text: PhantomData };
        match &mut self.backend {
            Backend::Sqlite(conn) => (0..rows).try_for_each(|row| statement(row).execute(conn).map(drop))?,
            Backend::Postgres(conn) => statement(0).execute(conn).map(drop)?,
        }
        Ok(())
    }

    pub(super) fn look_up<'a, L: Lookup, K, Row, const N: usize>(
        &mut self,
        _statement: L,
        keys: &'a [K],
        columns: impl FnOnce(&'a [K]) -> [Column<'a>; N],
    ) -> Result<Vec<Row>>
    where
        for<'s> Statement<'s, LookingUp<L>>: LoadQuery<'s, SqliteConnection, Row> + LoadQuery<'s, PgConnection, Row>,
    {
        let columns = columns(keys);
        let statement = |row| Statement::<LookingUp<L>> { columns: &columns, row, text: PhantomData };
        let mut found = Vec::new();
        match &mut self.backend {
            Backend::Sqlite(conn) => {
                for row in 0..keys.len() {
                    found.extend(statement(row).load::<Row>(conn)?);
                }
            }
            Backend::Postgres(_) if keys.is_empty() => {}
            Backend::Postgres(conn) => found = statement(0).load(conn)?,
        }
        Ok(found)
    }
}
