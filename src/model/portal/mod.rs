//! Where the server is reached, and which other sites may use it.

pub mod brand;
pub mod rights;
pub mod wording;

use std::str::FromStr;

use self::brand::Brand;
use super::parse::server_url::ServerUrl;

/// The first segments of the server's own paths.
const ROOTS: [&str; 8] = ["v1", "console", "catalog", "docs", "openapi.json", "healthz", "readyz", "metrics"];

#[derive(Clone)]
pub struct Portal {
    pub public_url: Option<PublicUrl>,
    pub brand: Brand,
    pub embed_origins: Vec<WebOrigin>,
    pub cors_origins: Vec<WebOrigin>,
    pub has_catalog: bool,
}

impl Portal {
    /// The path that every link starts with, such as `/hooks`. It may be empty.
    pub fn prefix(&self) -> &str {
        self.public_url.as_ref().map_or("", |url| &url.path)
    }

    /// Removes the prefix from a path, for proxies that leave it on.
    pub fn strip_prefix<'a>(&self, path: &'a str) -> Option<&'a str> {
        let rest = path.strip_prefix(self.prefix()).filter(|_| !self.prefix().is_empty())?;
        if rest.is_empty() { Some("/") } else { rest.starts_with('/').then_some(rest) }
    }
}

#[derive(Clone, derive_more::Display)]
#[display("{origin}{path}")]
pub struct PublicUrl {
    pub origin: String,
    /// Without a trailing slash.
    path: String,
}

impl FromStr for PublicUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = ServerUrl::http(text)?;
        let path = url.target.trim_end_matches('/').to_owned();
        let is_plain = |segment: &str| {
            !["", ".", ".."].contains(&segment)
                && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte))
        };
        if !path.split('/').skip(1).all(is_plain) {
            return Err(
                "expected a URL such as https://example.com/hooks, with letters, digits and `-._~` in its path".into(),
            );
        }
        if let Some(root) = path.split('/').nth(1).filter(|first| ROOTS.contains(first)) {
            return Err(format!("its path cannot start with /{root}, which is one of the server's own"));
        }
        Ok(Self { origin: url.origin.url().trim_end_matches('/').into(), path })
    }
}

/// An origin as browsers write it. Its host may start with `*.`, and `*` alone means every origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebOrigin(String);

impl WebOrigin {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, origin: &str) -> bool {
        match self.0.split_once('*') {
            Some((start, end)) => origin.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
            None => self.0 == origin,
        }
    }
}

impl FromStr for WebOrigin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text == "*" {
            return Ok(Self(text.into()));
        }
        let url = ServerUrl::http(&text.replacen("://*.", "://", 1))?;
        let origin = url.origin.url().trim_end_matches('/').to_owned();
        let is_plain = origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte));
        if url.target != "/" || url.basic.is_some() || !is_plain {
            return Err(
                "expected an origin with no path, such as https://app.example.com or https://*.example.com".into()
            );
        }
        Ok(Self(if text.contains("://*.") { origin.replacen("://", "://*.", 1) } else { origin }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_read_as_a_browser_spells_it_and_a_wildcard_covers_only_subdomains() {
        let origin = |text: &str| text.parse::<WebOrigin>();
        assert_eq!(origin(" HTTPS://Bücher.Example:443/ ").unwrap().as_str(), "https://xn--bcher-kva.example");
        let wildcard = origin("https://*.example.com").unwrap();
        let others =
            ["https://a.b.example.com", "https://example.com", "https://badexample.com", "http://a.example.com"];
        assert_eq!(others.map(|other| wildcard.matches(other)), [true, false, false, false]);
        for text in
            ["example.com", "https://example.com/app", "https://a;b", "https://a.*.com", "https://u:p@example.com"]
        {
            assert!(origin(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_public_url_has_a_plain_path_that_is_none_of_the_servers() {
        assert_eq!(
            "https://Example.com/a/hooks/".parse::<PublicUrl>().unwrap().to_string(),
            "https://example.com/a/hooks"
        );
        for path in ["/console", "/v1/a", "/a//b", "/a;b", "/a?b", "/..", "/é"] {
            assert!(format!("https://example.com{path}").parse::<PublicUrl>().is_err(), "{path}");
        }
    }
}
