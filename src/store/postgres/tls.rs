//! Hands libpq the certificates and keys that a URL names, in a form that it can read.

use std::{borrow::Cow, fs, io::Write, path::Path};

use anyhow::Context;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tempfile::NamedTempFile;

use crate::model::parse::text;

/// A parameter of the URL, and the variable that libpq reads in its absence.
type Parameter = (&'static str, &'static str);

const MODE: Parameter = ("sslmode", "PGSSLMODE");
const ROOTS: Parameter = ("sslrootcert", "PGSSLROOTCERT");
const PEM_FILES: [Parameter; 4] = [ROOTS, ("sslcert", "PGSSLCERT"), ("sslkey", "PGSSLKEY"), ("sslcrl", "PGSSLCRL")];

/// The bundled OpenSSL would look for the system's roots where it was built, so libpq is given their file instead.
pub fn with_system_roots(url: &str) -> String {
    let wants_them = given(url, ROOTS).is_some_and(|roots| roots == "system");
    // With any other mode, libpq refuses the system's roots, and says why.
    let is_strict = given(url, MODE).is_none_or(|mode| mode == "verify-full");
    match (wants_them && is_strict).then(|| openssl_probe::probe().cert_file).flatten() {
        Some(file) => with_parameter(&with_file(url, ROOTS, &file), MODE.0, "verify-full"),
        None => url.to_owned(),
    }
}

/// OpenSSL cannot read UTF-16, so such a file is converted to a private copy. Keep the copies until the connection is
/// open.
pub fn with_readable_files(url: &str) -> anyhow::Result<(String, Vec<NamedTempFile>)> {
    let mut url = url.to_owned();
    let mut copies = Vec::new();
    for parameter in PEM_FILES {
        // libpq says what is wrong with a file that cannot be read at all.
        let path = given(&url, parameter).filter(|path| Path::new(path).is_file());
        let bytes = path.and_then(|path| fs::read(path).ok()).unwrap_or_default();
        let is_utf16 = |pem: &Cow<str>| bytes.contains(&0) && pem.contains("-----BEGIN");
        let Some(pem) = text::decode(&bytes, None).ok().filter(is_utf16) else { continue };
        let copy = NamedTempFile::new().and_then(|mut copy| copy.write_all(pem.as_bytes()).map(|()| copy));
        let copy = copy.with_context(|| format!("cannot convert the file of {}; save it as UTF-8", parameter.0))?;
        url = with_file(&url, parameter, copy.path());
        copies.push(copy);
    }
    Ok((url, copies))
}

fn given(url: &str, (name, variable): Parameter) -> Option<String> {
    parameter(url, name).or_else(|| std::env::var(variable).ok())
}

pub fn parameter(url: &str, name: &str) -> Option<String> {
    let (_, query) = url.split_once('?')?;
    let value = query.rsplit('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(value).decode_utf8_lossy().into())
}

fn with_file(url: &str, (name, _): Parameter, file: &Path) -> String {
    with_parameter(url, name, &utf8_percent_encode(&file.to_string_lossy(), NON_ALPHANUMERIC).to_string())
}

/// Appends a parameter. If one is given twice, libpq uses the last.
pub fn with_parameter(url: &str, name: &str, value: &str) -> String {
    let url = url.trim_end_matches('?');
    format!("{url}{}{name}={value}", if url.contains('?') { '&' } else { '?' })
}
