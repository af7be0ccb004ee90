//! What an event says about a certificate. Pure.

use indexmap::IndexSet;
use x509_parser::{
    asn1_rs::Tag,
    nom::Parser,
    oid_registry::OID_X509_EXT_SUBJECT_ALT_NAME,
    prelude::{
        AttributeTypeAndValue, FromDer, GeneralName, SubjectAlternativeName, X509Certificate, X509CertificateParser,
        X509Name, oid_registry, oid2abbrev,
    },
};

use crate::model::domain::normalize;

pub struct Certificate<'a> {
    parsed: X509Certificate<'a>,
    /// In lower case and punycode, without repeats.
    pub hosts: IndexSet<String>,
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, String> {
        // Only one extension matters, and a fault in another must not hide the names.
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let (_, parsed) = parser.parse(der).map_err(|error| error.to_string())?;
        let mut hosts = IndexSet::new();
        for extension in parsed.extensions().iter().filter(|found| found.oid == OID_X509_EXT_SUBJECT_ALT_NAME) {
            let (_, names) = SubjectAlternativeName::from_der(extension.value).map_err(|error| error.to_string())?;
            for name in names.general_names {
                if let GeneralName::DNSName(name) = name {
                    // A malformed name under an org's domain is all the more worth telling it about.
                    hosts.insert(host(name).unwrap_or_else(|| name.to_lowercase()));
                }
            }
        }
        let common_names = parsed.subject().iter_common_name().filter_map(|name| host(&text(name)));
        hosts.extend(common_names.filter(|host| host.contains('.')));
        Ok(Self { parsed, hosts })
    }

    pub fn subject(&self) -> String {
        spelled(self.parsed.subject())
    }

    pub fn issuer(&self) -> String {
        spelled(self.parsed.issuer())
    }
}

fn host(name: &str) -> Option<String> {
    match name.strip_prefix("*.") {
        Some(parent) => normalize(parent).map(|parent| format!("*.{parent}")),
        None => normalize(name),
    }
}

/// The crate's own spelling gives up on a whole name for one attribute in a legacy encoding.
fn spelled(name: &X509Name<'_>) -> String {
    let attribute = |attribute: &AttributeTypeAndValue<'_>| {
        let kind = attribute.attr_type();
        format!(
            "{}={}",
            oid2abbrev(kind, oid_registry()).map_or_else(|_| kind.to_id_string(), Into::into),
            text(attribute)
        )
    };
    let parts = name.iter().map(|part| part.iter().map(attribute).collect::<Vec<_>>().join(" + "));
    parts.collect::<Vec<_>>().join(", ")
}

fn text(attribute: &AttributeTypeAndValue<'_>) -> String {
    let bytes = attribute.as_slice();
    match (attribute.attr_value().tag(), str::from_utf8(bytes)) {
        (Tag::BmpString, _) => encoding_rs::UTF_16BE.decode_without_bom_handling(bytes).0.into(),
        (_, Ok(text)) => text.into(),
        (_, Err(_)) => encoding_rs::mem::decode_latin1(bytes).into(),
    }
}
