//! Extracts the fields of a `ct.entry` event from a certificate. Pure.
//!
//! It parses only as much as it needs to reach the names, because malformed certificates are the ones that an owner
//! most needs to see.

use indexmap::IndexSet;
use x509_parser::{
    asn1_rs::{Any, Class, FromBer, Tag},
    oid_registry::OID_X509_EXT_SUBJECT_ALT_NAME,
    prelude::{AttributeTypeAndValue, FromDer, X509Name, oid_registry, oid2abbrev},
};

use super::leaf::Leaf;
use crate::model::org::domain::normalize;

/// Context tags, of a TBSCertificate and of a GeneralName.
const VERSION: Tag = Tag(0);
const EXTENSIONS: Tag = Tag(3);
const DNS_NAME: Tag = Tag(2);
/// The DER of 1.3.6.1.4.1.11129.2.4.3 and of 2.5.29.35.
const POISON: &[u8] = &[0x2b, 6, 1, 4, 1, 0xd6, 0x79, 2, 4, 3];
const AUTHORITY_KEY_ID: &[u8] = &[0x55, 29, 35];

pub struct Certificate<'a> {
    tbs: &'a [u8],
    issuer: &'a [u8],
    subject: &'a [u8],
    /// Lower case, without duplicates, and in punycode if they are well formed.
    pub hosts: IndexSet<String>,
}

/// The DER elements, each with its header, up to the first that is damaged.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (Any<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let (rest, element) = Any::from_ber(bytes).ok()?;
        let whole = &bytes[..bytes.len() - rest.len()];
        bytes = rest;
        Some((element, whole))
    })
}

fn content(bytes: &[u8]) -> &[u8] {
    elements(bytes).next().map_or(&[], |(element, _)| element.data)
}

fn is_tagged(element: &Any<'_>, tag: Tag) -> bool {
    element.class() == Class::ContextSpecific && element.tag() == tag
}

fn dns_names(extensions: &[u8]) -> impl Iterator<Item = String> {
    let alt_names = elements(content(extensions)).filter_map(|(extension, _)| {
        let mut fields = elements(extension.data).map(|(field, _)| field.data);
        (fields.next()? == OID_X509_EXT_SUBJECT_ALT_NAME.as_bytes()).then(|| fields.last())?
    });
    let names = alt_names.flat_map(|value| elements(content(value)));
    names.filter(|(name, _)| is_tagged(name, DNS_NAME)).map(|(name, _)| legacy_text(name.data))
}

impl<'a> Certificate<'a> {
    /// The names are taken from the part of the entry that the log's tree hash covers.
    pub fn of(leaf: &'a Leaf) -> Option<Self> {
        let logged = if leaf.precert { Self::from_tbs(&leaf.logged) } else { Self::parse(&leaf.logged) };
        logged.or_else(|| Self::parse(leaf.precertificate.as_ref()?))
    }

    fn parse(der: &'a [u8]) -> Option<Self> {
        Self::from_tbs(content(der))
    }

    fn from_tbs(der: &'a [u8]) -> Option<Self> {
        let mut fields = elements(content(der)).skip_while(|(field, _)| is_tagged(field, VERSION));
        fields.next().filter(|(serial, _)| serial.tag() == Tag::Integer)?;
        let issuer = fields.nth(1)?.1;
        let subject = fields.nth(1)?.1;
        let alt_names =
            fields.filter(|(field, _)| is_tagged(field, EXTENSIONS)).flat_map(|(field, _)| dns_names(field.data));
        let name = X509Name::from_der(subject).ok().map(|(_, name)| name);
        let common_names = name.iter().flat_map(X509Name::iter_common_name).map(text);
        let has_host = |name: &String| name_parts(name).any(|part| host(part).is_some_and(|host| host.contains('.')));
        let names = alt_names.chain(common_names.filter(has_host));
        let hosts = names.map(|name| host(&name).unwrap_or_else(|| name.to_lowercase())).collect();
        Some(Self { tbs: der, issuer, subject, hosts })
    }

    /// The parts that a precertificate shares with its entry in the tree. The issuer is left out, because a dedicated
    /// signing certificate changes it (RFC 6962, section 3.2).
    fn logged_parts(&self) -> Vec<&'a [u8]> {
        let mut parts = Vec::new();
        for (field, whole) in elements(content(self.tbs)).filter(|(_, whole)| !std::ptr::eq(*whole, self.issuer)) {
            if is_tagged(&field, EXTENSIONS) {
                let extensions = elements(content(field.data));
                let logged =
                    extensions.filter(|(extension, _)| ![POISON, AUTHORITY_KEY_ID].contains(&content(extension.data)));
                parts.extend(logged.map(|(_, whole)| whole));
            } else {
                parts.push(whole);
            }
        }
        parts
    }

    pub fn is_the_same_as(&self, precertificate: &[u8]) -> bool {
        Certificate::parse(precertificate).is_some_and(|other| other.logged_parts() == self.logged_parts())
    }

    pub fn subject(&self) -> String {
        format_name(self.subject)
    }

    pub fn issuer(&self) -> String {
        format_name(self.issuer)
    }
}

/// The parts of a name that could be hosts. A well-formed name has one; others may be URLs, or contain a space or a
/// NUL.
pub fn name_parts(name: &str) -> impl Iterator<Item = &str> {
    let parts = name.split(|c: char| !c.is_alphanumeric() && !matches!(c, '.' | '-' | '_' | '*'));
    parts.map(|part| part.trim_matches('.')).filter(|part| !part.is_empty())
}

/// Normalises a host for comparison. A wildcard inside a label counts too, because some clients honour it.
pub fn host(name: &str) -> Option<String> {
    match name.split_once('.').filter(|(label, _)| label.contains('*')) {
        Some((label, parent)) => normalize(parent).map(|parent| format!("{}.{parent}", label.to_lowercase())),
        None => normalize(name),
    }
}

/// Formats a name by hand, because x509-parser gives up on a whole name if one attribute has a legacy encoding.
fn format_name(name: &[u8]) -> String {
    let attribute = |attribute: &AttributeTypeAndValue<'_>| {
        let kind = attribute.attr_type();
        format!(
            "{}={}",
            oid2abbrev(kind, oid_registry()).map_or_else(|_| kind.to_id_string(), Into::into),
            text(attribute)
        )
    };
    let Ok((_, name)) = X509Name::from_der(name) else { return String::new() };
    let parts = name.iter().map(|part| part.iter().map(attribute).collect::<Vec<_>>().join(" + "));
    parts.collect::<Vec<_>>().join(", ")
}

fn text(attribute: &AttributeTypeAndValue<'_>) -> String {
    match attribute.attr_value().tag() {
        Tag::BmpString => encoding_rs::UTF_16BE.decode_without_bom_handling(attribute.as_slice()).0.into(),
        _ => legacy_text(attribute.as_slice()),
    }
}

fn legacy_text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| encoding_rs::mem::decode_latin1(bytes).into(), Into::into)
}
