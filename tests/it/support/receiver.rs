//! A webhook receiver on loopback that records what it gets and answers as it is told.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::{Condvar, Mutex};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::{PATIENCE, Value, wait_until};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
    /// In hex, if it is a protocol buffer.
    pub body: String,
    pub at: Instant,
    /// Which of the receiver's connections it came on, and how many came on that one before.
    pub connection: usize,
    pub reuse: usize,
}

impl Request {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(given, _)| given.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    pub fn event_id(&self) -> i64 {
        self.header("Hooklog-Event-Id").parse().unwrap()
    }

    pub fn attempt(&self) -> u32 {
        self.header("Hooklog-Attempt").parse().unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    /// Its one event, or those of its batch.
    pub fn events(&self) -> Vec<Value> {
        let body = self.json();
        body["events"].as_array().cloned().unwrap_or_else(|| vec![body])
    }

    pub fn event_ids(&self) -> Vec<i64> {
        self.events().iter().map(|event| event["id"].as_i64().unwrap()).collect()
    }

    /// The Standard Webhooks signature that this secret gives.
    pub fn signature_with(&self, secret: &str) -> String {
        let key = STANDARD.decode(secret.strip_prefix("whsec_").unwrap()).unwrap();
        let signed = format!("{}.{}.{}", self.header("webhook-id"), self.header("webhook-timestamp"), self.body);
        let mac = Hmac::<sha2::Sha256>::new_from_slice(&key).unwrap().chain_update(signed);
        format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
    }

    pub fn is_signed_with(&self, secret: &str) -> bool {
        self.header("webhook-signature") == self.signature_with(secret)
    }
}

#[derive(Clone)]
pub enum Answer {
    Bytes(Vec<u8>),
    /// These bytes, then one more every 100 ms for as long as the other side listens.
    Drip(Vec<u8>),
    /// These bytes, and then the connection is closed.
    Close(Vec<u8>),
    /// Nothing until the receiver is released, and then 200.
    Hold,
}

impl Answer {
    /// `headers` are whole lines.
    pub fn with(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Self {
        let head = format!("HTTP/1.1 {status} Status\r\n{headers}Content-Length: {}\r\n\r\n", body.as_ref().len());
        Self::Bytes([head.as_bytes(), body.as_ref()].concat())
    }
}

impl From<u16> for Answer {
    fn from(status: u16) -> Self {
        Self::with(status, "", "")
    }
}

type Behaviour = Arc<dyn Fn(&Request) -> Answer + Send + Sync>;

struct Shared {
    behaviour: Mutex<Behaviour>,
    requests: Mutex<Vec<Request>>,
    released: (Mutex<bool>, Condvar),
    connections: AtomicUsize,
    in_flight: AtomicUsize,
    max_in_flight: AtomicUsize,
    closed: AtomicBool,
    forgets: AtomicBool,
}

pub struct Receiver {
    pub url: String,
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

impl Receiver {
    pub fn always(status: u16) -> Self {
        Self::new(move |_| status)
    }

    /// Answers 200, and keeps no bodies.
    pub fn forgetful() -> Self {
        let receiver = Self::always(200);
        receiver.shared.forgets.store(true, SeqCst);
        receiver
    }

    pub fn new<A: Into<Answer>>(behaviour: impl Fn(&Request) -> A + Send + Sync + 'static) -> Self {
        let receiver = Self::on(TcpListener::bind("127.0.0.1:0").unwrap(), None);
        receiver.answer(behaviour);
        receiver
    }

    /// Answers 200 until it is told otherwise.
    pub fn on(listener: TcpListener, tls: Option<Arc<ServerConfig>>) -> Self {
        let address = listener.local_addr().unwrap();
        let url = format!("{}://{address}/hook", if tls.is_some() { "https" } else { "http" });
        let shared = Arc::new(Shared {
            behaviour: Mutex::new(Arc::new(|_| 200.into())),
            requests: Mutex::default(),
            released: Default::default(),
            connections: 0.into(),
            in_flight: 0.into(),
            max_in_flight: 0.into(),
            closed: false.into(),
            forgets: false.into(),
        });
        let accepting = shared.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !accepting.closed.load(SeqCst)) {
                let shared = accepting.clone();
                let tls = tls.clone();
                let number = accepting.connections.fetch_add(1, SeqCst);
                let _ = socket.set_nodelay(true);
                thread::spawn(move || match tls {
                    Some(tls) => shared.converse(StreamOwned::new(ServerConnection::new(tls).unwrap(), socket), number),
                    None => shared.converse(socket, number),
                });
            }
        });
        Self { url, address, shared }
    }

    pub fn answer<A: Into<Answer>>(&self, behaviour: impl Fn(&Request) -> A + Send + Sync + 'static) {
        *self.shared.behaviour.lock() = Arc::new(move |request| behaviour(request).into());
    }

    pub fn release(&self) {
        *self.shared.released.0.lock() = true;
        self.shared.released.1.notify_all();
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().clone()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().len()
    }

    /// In order of arrival.
    pub fn event_ids(&self) -> Vec<i64> {
        self.shared.requests.lock().iter().map(Request::event_id).collect()
    }

    /// The events of each request, in order of arrival.
    pub fn batches(&self) -> Vec<Vec<i64>> {
        self.shared.requests.lock().iter().map(Request::event_ids).collect()
    }

    pub fn sorted_event_ids(&self) -> Vec<i64> {
        let mut ids = self.event_ids();
        ids.sort_unstable();
        ids
    }

    /// All requests, once there are at least this many.
    #[track_caller]
    pub fn wait_for(&self, count: usize) -> Vec<Request> {
        wait_until(&format!("{count} requests"), || self.count() >= count);
        self.requests()
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn max_in_flight(&self) -> usize {
        self.shared.max_in_flight.load(SeqCst)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.shared.closed.store(true, SeqCst);
        self.release();
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn converse(&self, socket: impl Read + Write, connection: usize) -> io::Result<()> {
        let mut socket = BufReader::new(socket);
        for reuse in 0.. {
            let mut request = read_request(&mut socket, connection, reuse)?;
            if self.forgets.load(SeqCst) {
                request.body = String::new();
            }
            self.max_in_flight.fetch_max(self.in_flight.fetch_add(1, SeqCst) + 1, SeqCst);
            let behaviour = self.behaviour.lock().clone();
            self.requests.lock().push(request.clone());
            let mut answer = behaviour(&request);
            if matches!(answer, Answer::Hold) {
                self.released.1.wait_while_for(&mut self.released.0.lock(), |released| !*released, PATIENCE * 2);
                answer = 200.into();
            }
            self.in_flight.fetch_sub(1, SeqCst);
            let (Answer::Bytes(bytes) | Answer::Drip(bytes) | Answer::Close(bytes)) = &answer else { break };
            socket.get_mut().write_all(bytes)?;
            while matches!(answer, Answer::Drip(_)) && !self.closed.load(SeqCst) {
                thread::sleep(Duration::from_millis(100));
                socket.get_mut().write_all(b"x")?;
            }
            if matches!(answer, Answer::Close(_)) {
                break;
            }
        }
        Ok(())
    }
}

fn read_request(socket: &mut impl BufRead, connection: usize, reuse: usize) -> io::Result<Request> {
    let mut lines = Vec::new();
    loop {
        let line = socket.by_ref().lines().next().ok_or(io::ErrorKind::UnexpectedEof)??;
        if line.is_empty() {
            break;
        }
        lines.push(line);
    }
    let mut words = lines[0].split(' ').map(str::to_owned);
    let (method, target) = words.next().zip(words.next()).ok_or(io::ErrorKind::InvalidData)?;
    let headers = lines[1..]
        .iter()
        .filter_map(|line| line.split_once(':'))
        .map(|(name, value)| (name.into(), value.trim().into()));
    let mut request = Request {
        method,
        target,
        headers: headers.collect(),
        body: String::new(),
        at: Instant::now(),
        connection,
        reuse,
    };
    let mut body = vec![0; request.header("content-length").parse().unwrap_or(0)];
    socket.read_exact(&mut body)?;
    request.body = match request.header("content-type") {
        "application/x-protobuf" => hex::encode(body),
        _ => String::from_utf8(body).map_err(io::Error::other)?,
    };
    Ok(request)
}

/// A loopback port that refuses connections, and that is given to nobody who does not ask for it by number.
pub fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}/hook", socket.local_addr().unwrap());
    (socket, url)
}

pub fn open_port(closed: tokio::net::TcpSocket) -> TcpListener {
    TcpListener::bind(closed.local_addr().unwrap()).unwrap()
}

/// A private certificate authority.
pub struct Authority(pub CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(names: &[&str]) -> Self {
        Self(CertifiedIssuer::self_signed(authority(names, "Test CA"), KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate for 127.0.0.1 with its key, as in the field `clientCertificate`.
    pub fn issue(&self, name: &str, last_year: i32) -> Value {
        let mut parameters = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let key = KeyPair::generate().unwrap();
        parameters.distinguished_name.push(rcgen::DnType::CommonName, name);
        parameters.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        super::json!({"certificate": parameters.signed_by(&key, &self.0).unwrap().pem(), "key": key.serialize_pem()})
    }

    pub fn intermediate(&self) -> Self {
        Self(
            CertifiedIssuer::signed_by(authority(&[], "Test intermediate"), KeyPair::generate().unwrap(), &self.0)
                .unwrap(),
        )
    }

    pub fn server_for(&self, names: &[&str]) -> Option<Arc<ServerConfig>> {
        let key = KeyPair::generate().unwrap();
        Some(server_config(parameters(names).signed_by(&key, &self.0).unwrap().der(), key.serialize_der()))
    }

    /// Serves the authority's own certificate, as `openssl req -x509` leads people to.
    pub fn server_for_itself(&self) -> Option<Arc<ServerConfig>> {
        Some(server_config(self.0.der(), self.0.key().serialize_der()))
    }
}

fn authority(names: &[&str], common_name: &str) -> CertificateParams {
    let mut params = parameters(names);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, common_name);
    params
}

fn parameters(names: &[&str]) -> CertificateParams {
    CertificateParams::new(names.iter().map(|name| name.to_string()).collect::<Vec<_>>()).unwrap()
}

pub fn server_config(certificate: &rustls::pki_types::CertificateDer<'static>, key: Vec<u8>) -> Arc<ServerConfig> {
    let builder = ServerConfig::builder_with_provider(rustls_openssl::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(builder.with_single_cert(vec![certificate.clone()], key.try_into().unwrap()).unwrap())
}
