//! JSON as editors, Windows and ordinary tools really send it.

use std::io::Write;

use flate2::{
    Compression,
    write::{GzEncoder, ZlibEncoder},
};

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";
const CLEAN: &str = r#"{"type":"order.paid","data":{"s":"café €"}}"#;

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_form_stores_the_same_event() {
    let server = Server::with_acme(&[]);
    let pretty = format!("{:#}\n", serde_json::from_str::<Value>(CLEAN).unwrap()).replace('\n', "\r\n");
    let marked = format!("\u{feff}{pretty}");
    let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut deflated = ZlibEncoder::new(Vec::new(), Compression::default());
    deflated.write_all(CLEAN.as_bytes()).unwrap();
    let forms: [(&[_], Vec<u8>); 10] = [
        (&[], CLEAN.into()),
        (&[("Content-Type", "application/x-www-form-urlencoded")], pretty.into()),
        (&[("Content-Type", "application/json")], marked.clone().into()),
        (&[("Content-Type", "application/json; charset=utf-8")], little.clone()),
        (&[("Content-Type", "application/json; charset=utf-16")], little[2..].to_vec()),
        (&[], marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        (&[("Content-Type", "text/plain; Charset=\"Windows-1252\"")], encoding_rs::WINDOWS_1252.encode(CLEAN).0.into()),
        (&[("Content-Encoding", "gzip")], gzip(CLEAN.as_bytes())),
        (&[("Content-Encoding", "GZIP")], gzip(&little)),
        (&[("Content-Encoding", "deflate")], deflated.finish().unwrap()),
    ];
    for (headers, body) in forms {
        let id = server.send("POST", EVENTS, headers, &body).ok()["id"].take();
        assert!(server.get(&format!("{EVENTS}/{id}")).text.ends_with(r#""data":{"s":"café €"}}}"#), "{headers:?}");
    }
}

#[test]
fn what_cannot_be_read_says_why() {
    let server = Server::with_acme(&[]);
    let check = |headers: &[(&str, &str)], body: &[u8], code, words: &str| {
        let message = server.send("POST", EVENTS, headers, body).refused(400, code, "");
        assert!(message.contains(words), "{message}");
    };
    check(&[], &encoding_rs::WINDOWS_1252.encode(CLEAN).0, "invalid_encoding", "UTF-8 at byte offset 37");
    check(&[], b"{\0}\0", "invalid_encoding", "not valid UTF-8");
    check(&[("Content-Type", "application/json; charset=klingon")], b"{}", "invalid_encoding", "klingon");
    check(&[], &gzip(CLEAN.as_bytes()), "invalid_encoding", "Content-Encoding: gzip");
    check(&[("Content-Encoding", "gzip")], CLEAN.as_bytes(), "invalid_encoding", "cannot be decompressed");
    check(&[("Content-Encoding", "br")], b"{}", "invalid_encoding", "use gzip");
    check(&[], b"{\"type\":\"order.paid\",\n\"data\":{\"a\":1,}}", "invalid_json", "line 2 column 15");
    check(&[], b"{'type':'order.paid'}", "invalid_json", "line 1 column 2");
    check(&[], format!("{CLEAN}\n{CLEAN}").as_bytes(), "invalid_json", "line 2 column 1");
    assert_eq!(server.installation.rows("events"), 0);
}
