//! TLS failures in words that name the cause and the remedy.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

const NOTHING_IN_COMMON: &str = "the receiver may offer only old protocols or ciphers; enable TLS 1.3 on it, \
    or TLS 1.2 with ECDHE and AES-GCM or ChaCha20";
const TRUST_IT: &str =
    "for a private or self-signed one, set the hook's caCertificate, or the operator can pass --ca-file";

pub const RENEGOTIATION: &str = "TLS failed: the receiver asked for a renegotiation, most likely to get a client \
    certificate, and hooklog does not renegotiate. Have it ask in the first handshake: on IIS, enable \"Negotiate Client \
    Certificate\" for the binding; on Apache, set SSLVerifyClient for the whole host";

/// The library's own code follows in brackets, for whoever searches for it.
pub fn explain(error: &io::Error) -> String {
    use io::ErrorKind::{ConnectionReset, UnexpectedEof};
    let advice = match tls_cause(error) {
        Some(cause) => advice(cause),
        None if matches!(error.kind(), UnexpectedEof | ConnectionReset) => {
            Some(format!("the connection closed during the handshake: {NOTHING_IN_COMMON}"))
        }
        None => None,
    };
    match advice {
        Some(advice) => format!("TLS failed: {advice} ({error})"),
        None => format!("TLS failed: {error}"),
    }
}

/// For an error that may have nothing to do with TLS.
pub fn explain_if_tls(error: &io::Error) -> Option<String> {
    tls_cause(error).map(|_| explain(error))
}

fn tls_cause(error: &io::Error) -> Option<&Error> {
    error.get_ref()?.downcast_ref()
}

fn advice(error: &Error) -> Option<String> {
    Some(match error {
        Error::InvalidCertificate(fault) => return certificate_advice(fault),
        Error::AlertReceived(Alert::CertificateRequired | Alert::BadCertificate) => {
            "the receiver demands a client certificate that it accepts; set the hook's clientCertificate".into()
        }
        Error::AlertReceived(
            Alert::UnknownCA | Alert::CertificateUnknown | Alert::CertificateExpired | Alert::CertificateRevoked,
        ) => "the receiver refuses the hook's client certificate; check its dates, and send it with its chain".into(),
        Error::AlertReceived(Alert::UnrecognisedName | Alert::InternalError) => {
            "the receiver may have no certificate for this host name; add the name there, or correct the URL".into()
        }
        Error::AlertReceived(Alert::NoApplicationProtocol) => {
            "the receiver does not speak HTTP/1.1; enable it there".into()
        }
        Error::AlertReceived(Alert::HandshakeFailure) => {
            format!(
                "{NOTHING_IN_COMMON}. If it has those, check that it demands no client certificate, and that its own key is \
                 RSA, Ed25519, or ECDSA on P-256, P-384 or P-521"
            )
        }
        Error::AlertReceived(Alert::ProtocolVersion | Alert::InsufficientSecurity) | Error::PeerIncompatible(_) => {
            NOTHING_IN_COMMON.into()
        }
        Error::InvalidMessage(_) => "this port does not speak TLS; correct the port, or use a URL without TLS".into(),
        _ => return None,
    })
}

fn certificate_advice(error: &Certificate) -> Option<String> {
    Some(match error {
        Certificate::UnknownIssuer => format!(
            "the receiver's certificate leads to no trusted authority. Most often it omits its intermediate \
             certificate: have it serve the full chain; {TRUST_IT}"
        ),
        Certificate::Expired | Certificate::ExpiredContext { .. } => {
            "the receiver's certificate has expired; renew it".into()
        }
        Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
            "the receiver's certificate is not valid yet; check its dates and this server's clock".into()
        }
        Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
            "the receiver's certificate is for another name; add this one to its subjectAltName, or correct the URL"
                .into()
        }
        Certificate::BadSignature
        | Certificate::UnsupportedSignatureAlgorithmContext { .. }
        | Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "the receiver's certificate has a wrong or weak signature; have it reissued with SHA-256 and an ECDSA key, \
             or an RSA key of 2,048 bits or more"
                .into()
        }
        Certificate::Other(_) => format!(
            "the receiver's certificate is self-signed, or not made for a server; get one from an authority; {TRUST_IT}"
        ),
        _ => return None,
    })
}
