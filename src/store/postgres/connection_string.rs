//! Converts a connection string, as `psql` or an ORM takes it, to one that libpq accepts. Pure.

use percent_encoding::percent_decode_str;

use crate::model::parse::server_url::segment;

/// What ORMs add for their own pools, and libpq would refuse.
const IGNORED_PARAMETERS: [&str; 6] =
    ["connection_limit", "pool_timeout", "socket_timeout", "statement_cache_size", "pgbouncer", "supa"];
/// Prisma's and JDBC's names for the parameter that selects a schema.
const SCHEMA_PARAMETERS: [&str; 2] = ["schema", "currentSchema"];

#[derive(Clone)]
pub struct PostgresUrl {
    /// A URL whose first `?` starts its parameters.
    pub for_libpq: String,
    pub schema: Option<String>,
}

impl PostgresUrl {
    /// `None` if it is neither a URL of PostgreSQL nor a list such as `host=db user=app`.
    pub fn parse(text: &str) -> Option<Self> {
        let (start, query) = split_url(text.trim()).or_else(|| Some((String::new(), query_of_keywords(text)?)))?;
        let mut kept = Vec::new();
        let mut schema = None;
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if SCHEMA_PARAMETERS.contains(&name) {
                schema = Some(percent_decode_str(value).decode_utf8_lossy().into_owned());
            } else if !IGNORED_PARAMETERS.contains(&name) {
                kept.push(pair);
            }
        }
        let for_libpq = format!("postgres://{start}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&"));
        Some(Self { for_libpq, schema: schema.filter(|schema| !schema.is_empty()) })
    }

    /// The statement that makes unqualified names mean the URL's schema. `scope` is `SESSION` or `LOCAL`.
    pub fn set_search_path(&self, scope: &str) -> String {
        let statement = |schema: &String| format!("SET {scope} search_path = \"{}\";", schema.replace('"', "\"\""));
        self.schema.as_ref().map(statement).unwrap_or_default()
    }
}

/// Returns the part between the scheme and the parameters, and the parameters.
fn split_url(text: &str) -> Option<(String, String)> {
    let (scheme, rest) = text.split_once("://")?;
    // SQLAlchemy names its driver, as in `postgresql+psycopg`.
    scheme.split('+').next().filter(|name| ["postgres", "postgresql"].contains(name))?;
    // As for libpq, the user and password end at the first `@`, unless a `/` comes before it.
    let login_end = rest.find(['@', '/']).filter(|at| rest[*at..].starts_with('@')).unwrap_or(0);
    let (login, rest) = rest.split_at(login_end);
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    Some((login.replace('?', "%3F") + place, query.into()))
}

/// Converts `key=value` pairs to a query string. A value may be in single quotes, and a backslash escapes the next
/// character.
fn query_of_keywords(text: &str) -> Option<String> {
    let mut rest = text.trim();
    let mut pairs = Vec::new();
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=')?;
        let name =
            Some(name.trim_end()).filter(|name| name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_'))?;
        let quoted = after.trim_start().strip_prefix('\'');
        let mut characters = quoted.unwrap_or(after.trim_start()).chars();
        let mut value = String::new();
        loop {
            match (characters.next(), quoted.is_some()) {
                (Some('\\'), _) => value.extend(characters.next()),
                (Some('\''), true) | (None, false) => break,
                (Some(space), false) if space.is_whitespace() => break,
                (Some(character), _) => value.push(character),
                (None, true) => return None,
            }
        }
        pairs.push(format!("{name}={}", segment(&value)));
        rest = characters.as_str().trim_start();
    }
    (!pairs.is_empty()).then(|| pairs.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_what_psql_and_orms_write() {
        for (text, for_libpq, schema) in [
            ("postgres://u:p@h/db", "postgres://u:p@h/db", None),
            ("postgresql://u:a?b#c@h/db?sslmode=require", "postgres://u:a%3Fb#c@h/db?sslmode=require", None),
            ("postgresql://h/db?schema=My%20App&connection_limit=1&pgbouncer=true", "postgres://h/db", Some("My App")),
            ("postgresql+psycopg://h/db?user=a@b&", "postgres://h/db?user=a@b", None),
            (r" host=h password = 'a b\'&' dbname=d\ b ", "postgres://?host=h&password=a%20b%27%26&dbname=d%20b", None),
        ] {
            let url = PostgresUrl::parse(text).unwrap();
            assert_eq!((url.for_libpq.as_str(), url.schema.as_deref()), (for_libpq, schema));
        }
        for text in ["", "hooklog.db", "mysql://u:p@h/db?a=b", "host='h", "host=h db"] {
            assert!(PostgresUrl::parse(text).is_none(), "{text}");
        }
    }
}
