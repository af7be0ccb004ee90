//! The parameters of libpq's URL, and the system's root certificates for it.

use percent_encoding::percent_decode_str;

use crate::model::parse::server_url::segment;

/// The bundled OpenSSL would look for the system's roots where it was built, so libpq is given their file instead.
pub fn with_system_roots(url: &str) -> String {
    let wants_them = given(url, "sslrootcert", "PGSSLROOTCERT").is_some_and(|roots| roots == "system");
    // With any other mode, libpq refuses the system's roots, and says why.
    let is_strict = given(url, "sslmode", "PGSSLMODE").is_none_or(|mode| mode == "verify-full");
    match (wants_them && is_strict).then(|| openssl_probe::probe().cert_file).flatten() {
        Some(file) => {
            let url = with_parameter(url, "sslrootcert", &segment(&file.to_string_lossy()));
            with_parameter(&url, "sslmode", "verify-full")
        }
        None => url.to_owned(),
    }
}

/// A parameter of the URL, or else the variable that libpq reads in its absence.
fn given(url: &str, name: &str, variable: &str) -> Option<String> {
    parameter(url, name).or_else(|| std::env::var(variable).ok())
}

pub fn parameter(url: &str, name: &str) -> Option<String> {
    let (_, query) = url.split_once('?')?;
    let value = query.rsplit('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode_str(value).decode_utf8_lossy().into())
}

/// Appends a parameter. If one is given twice, libpq uses the last.
pub fn with_parameter(url: &str, name: &str, value: &str) -> String {
    let url = url.trim_end_matches('?');
    format!("{url}{}{name}={value}", if url.contains('?') { '&' } else { '?' })
}
