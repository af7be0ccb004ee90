//! Which keys and signatures a receiver's certificate may have.

use openssl::{
    asn1::Asn1Time,
    ec::{EcGroup, EcKey},
    hash::MessageDigest,
    nid::Nid,
    pkey::{PKey, Private},
    rsa::Rsa,
    x509::{X509, X509NameBuilder, extension::SubjectAlternativeName},
};

use crate::{
    network::{outcome, tls_receiver},
    support::*,
};

type Key = PKey<Private>;

fn rsa(bits: u32) -> Key {
    Rsa::generate(bits).unwrap().try_into().unwrap()
}

fn ecdsa(curve: Nid) -> Key {
    EcKey::generate(&EcGroup::from_curve_name(curve).unwrap()).unwrap().try_into().unwrap()
}

fn certificate(subject: &str, key: &Key, issuer: &str, signer: &Key, digest: MessageDigest) -> X509 {
    let name = |text: &str| {
        let mut name = X509NameBuilder::new().unwrap();
        name.append_entry_by_text("CN", text).unwrap();
        name.build()
    };
    let mut builder = X509::builder().unwrap();
    builder.set_version(2).unwrap();
    builder.set_subject_name(&name(subject)).unwrap();
    builder.set_issuer_name(&name(issuer)).unwrap();
    builder.set_pubkey(key).unwrap();
    builder.set_not_before(&Asn1Time::from_unix(0).unwrap()).unwrap();
    builder.set_not_after(&Asn1Time::days_from_now(1).unwrap()).unwrap();
    let address = SubjectAlternativeName::new().ip("127.0.0.1").build(&builder.x509v3_context(None, None));
    builder.append_extension(address.unwrap()).unwrap();
    builder.sign(signer, digest).unwrap();
    builder.build()
}

#[test]
fn strong_signatures_are_accepted_in_any_pairing_and_weak_or_forged_ones_are_not() {
    let sha256 = MessageDigest::sha256();
    let sha512 = MessageDigest::sha512();
    let [p256, p384, p521] = [Nid::X9_62_PRIME256V1, Nid::SECP384R1, Nid::SECP521R1].map(ecdsa);
    let ed25519 = PKey::generate_ed25519().unwrap();
    let strong = rsa(2048);
    let weak = rsa(1024);
    // The authority's key, the key that signs in its name, the digest, and the receiver's own key.
    let cases = [
        (true, &p256, &p256, sha512, &p384),
        (true, &p384, &p384, sha512, &strong),
        (true, &p521, &p521, sha256, &p256),
        (true, &strong, &strong, sha256, &ed25519),
        (true, &ed25519, &ed25519, MessageDigest::null(), &p256),
        (false, &weak, &weak, sha256, &p256),
        (false, &p256, &p256, sha256, &weak),
        (false, &strong, &strong, MessageDigest::sha1(), &p256),
        (false, &p256, &ecdsa(Nid::X9_62_PRIME256V1), sha256, &p256),
    ];
    let installation = Installation::new();
    let mut roots = Vec::new();
    let mut receivers = Vec::new();
    for (number, (_, authority, signer, digest, own)) in cases.iter().enumerate() {
        let name = format!("Authority {number}");
        roots.extend(certificate(&name, authority, &name, authority, *digest).to_pem().unwrap());
        let leaf = certificate("Receiver", own, &name, signer, *digest).to_der().unwrap();
        receivers.push(tls_receiver(Some(server_config(&leaf.into(), own.private_key_to_pkcs8().unwrap()))));
    }
    std::fs::write(installation.scratch().join("ca.pem"), roots).unwrap();
    let server = installation.serve(&["--ca-file", "ca.pem"]);
    server.add_acme();
    for (number, (receiver, (is_accepted, ..))) in receivers.iter().zip(cases).enumerate() {
        let error = outcome(&server, &receiver.url, json!({}));
        assert_eq!((error.is_empty(), receiver.count() == 1), (is_accepted, is_accepted), "{number}: {error}");
    }
}
