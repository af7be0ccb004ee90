//! The load driver: publishes marked events on loopback, and counts them at a receiver of its own.

use std::{
    cell::RefCell,
    collections::HashSet,
    io,
    net::TcpListener,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use memchr::memmem;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    task::{LocalSet, spawn_local},
    time::{sleep, sleep_until, timeout},
};

const MARK: &str = "mark-";
/// The sink answers 500 to events of this type.
pub const RARE_TYPE: &str = "order.refunded";
const MAX_RUN: Duration = Duration::from_secs(900);

/// The member by which the sink knows an event.
pub fn mark(number: usize) -> String {
    format!(r#""mark":"{MARK}{number:09}""#)
}

/// The members of an event, of about 1 KiB, that carry its number.
pub fn marked_data(number: usize) -> String {
    static PADDING: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| (0..984).map(|_| rand::random_range('a'..='z')).collect());
    format!(r#""data":{{{},"pad":"{}"}}"#, mark(number), *PADDING)
}

pub fn single_event(number: usize) -> String {
    format!(r#"{{"type":"order.paid",{}}}"#, marked_data(number))
}

/// Where the webhooks go.
pub struct Sink {
    listener: TcpListener,
    tls: Option<Arc<rustls::ServerConfig>>,
    manners: Manners,
}

#[derive(Clone, Copy, Default)]
struct Manners {
    delay: Duration,
    /// The first attempt of every so many events gets a 500.
    fails_every: Option<usize>,
    takes_batches: bool,
}

impl Sink {
    pub fn bind(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = block_on(async {
            let socket = TcpSocket::new_v4()?;
            socket.bind(([127, 0, 0, 1], 0).into())?;
            socket.listen(4096)?.into_std()
        });
        Self { listener: listener.unwrap(), tls, manners: Manners::default() }
    }

    pub fn answering_after(mut self, delay: Duration) -> Self {
        self.manners.delay = delay;
        self
    }

    pub fn failing_every(mut self, events: usize) -> Self {
        self.manners.fails_every = Some(events);
        self
    }

    pub fn taking_batches(mut self) -> Self {
        self.manners.takes_batches = true;
        self
    }

    pub fn url(&self, hook: usize) -> String {
        format!("http{}://{}/{hook}", if self.tls.is_some() { "s" } else { "" }, self.listener.local_addr().unwrap())
    }
}

pub struct Load<'a> {
    pub address: &'a str,
    /// Further nodes, which take their share of the connections.
    pub other_addresses: Vec<&'a str>,
    pub token: &'a str,
    /// Used in turn.
    pub paths: Vec<String>,
    pub requests: usize,
    /// The events of request `n` are numbered from `n * events_per_request`.
    pub events_per_request: usize,
    pub body: &'a dyn Fn(usize) -> String,
    /// Every request has a random `Idempotency-Key` header.
    pub has_key_header: bool,
    pub connections: usize,
    /// Requests per second; as fast as possible without.
    pub rate: Option<f64>,
    /// With the deliveries to expect for each event.
    pub sink: Option<(&'a Sink, usize)>,
}

pub struct Rates {
    pub published: f64,
    pub delivered: f64,
    /// Unlike `delivered`, it does not include the wait for the last retries.
    pub first_attempts: f64,
    pub median_latency_ms: f64,
    pub p99_latency_ms: f64,
}

#[derive(Default)]
struct Tally {
    sent_at: Vec<Instant>,
    seen: HashSet<(usize, usize)>,
    failed: HashSet<(usize, usize)>,
    last_first_attempt: Option<Instant>,
    unanswered: usize,
    latencies: Vec<Duration>,
}

impl<'a> Load<'a> {
    /// Single events for `acme` over 64 connections.
    pub fn of(address: &'a str, token: &'a str, requests: usize) -> Self {
        let paths = vec!["/v1/org/acme/events".into()];
        let body = &single_event;
        Self {
            address,
            other_addresses: Vec::new(),
            token,
            paths,
            requests,
            events_per_request: 1,
            body,
            has_key_header: false,
            connections: 64,
            rate: None,
            sink: None,
        }
    }

    /// The same, as `events` in batches of 100.
    pub fn in_batches(address: &'a str, token: &'a str, events: usize) -> Self {
        let paths = vec!["/v1/events".into()];
        let body = &|number| batch(number, |number| format!(r#""type":"order.paid",{}"#, marked_data(number)));
        Self { paths, events_per_request: 100, body, ..Self::of(address, token, events / 100) }
    }

    /// Panics if an event is refused, lost or delivered twice.
    pub fn run(&self) -> Rates {
        block_on(async { timeout(MAX_RUN, self.drive()).await }).expect("every event should arrive in time")
    }

    async fn drive(&self) -> Rates {
        let tally = Rc::<RefCell<Tally>>::default();
        if let Some((sink, _)) = self.sink {
            let listener = tokio::net::TcpListener::from_std(sink.listener.try_clone().unwrap()).unwrap();
            spawn_local(accept(listener, sink.tls.clone(), sink.manners, self.events_per_request, tally.clone()));
        }
        let start = Instant::now();
        // Unlike `join_all`, this polls only the publishers that were woken.
        let addresses = [self.address].into_iter().chain(self.other_addresses.iter().copied()).cycle();
        let publishers = addresses.take(self.connections).map(|address| self.publish(address, &tally, start));
        let publishers: futures_util::stream::FuturesUnordered<_> = publishers.collect();
        futures_util::StreamExt::count(publishers).await;
        let events = self.requests * self.events_per_request;
        let published = events as f64 / start.elapsed().as_secs_f64();
        let deliveries = events * self.sink.map_or(0, |(_, fanout)| fanout);
        while tally.borrow().seen.len() < deliveries {
            sleep(Duration::from_millis(2)).await;
        }
        let delivered = deliveries as f64 / start.elapsed().as_secs_f64();
        while tally.borrow().unanswered > 0 {
            sleep(Duration::from_millis(2)).await;
        }
        let Tally { mut latencies, last_first_attempt, .. } = tally.take();
        assert_eq!(latencies.len(), deliveries, "no delivery should be repeated");
        latencies.sort_unstable();
        let percentile = |percent| {
            latencies.get(deliveries * percent / 100).map_or(0.0, |time: &Duration| time.as_secs_f64() * 1000.0)
        };
        let first_attempts = last_first_attempt.map_or(0.0, |last| deliveries as f64 / (last - start).as_secs_f64());
        Rates {
            published,
            delivered,
            first_attempts,
            median_latency_ms: percentile(50),
            p99_latency_ms: percentile(99),
        }
    }

    async fn publish(&self, address: &str, tally: &RefCell<Tally>, start: Instant) {
        let mut stream = TcpStream::connect(address).await.unwrap();
        let mut buffer = Vec::new();
        stream.set_nodelay(true).unwrap();
        loop {
            let number = tally.borrow().sent_at.len();
            if number >= self.requests {
                return;
            }
            tally.borrow_mut().sent_at.push(start);
            if let Some(rate) = self.rate {
                sleep_until((start + Duration::from_secs_f64(number as f64 / rate)).into()).await;
            }
            let path = &self.paths[number % self.paths.len()];
            let body = (self.body)(number);
            let key = self.has_key_header.then(|| format!("idempotency-key: auto_{:032x}\r\n", rand::random::<u128>()));
            let request = format!(
                "POST {path} HTTP/1.1\r\nhost: 127.0.0.1\r\nauthorization: Bearer {}\r\n{}\
                 content-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
                self.token,
                key.unwrap_or_default(),
                body.len()
            );
            tally.borrow_mut().sent_at[number] = Instant::now();
            stream.write_all(request.as_bytes()).await.unwrap();
            let (_, whole) = read_message(&mut stream, &mut buffer).await.unwrap();
            assert_eq!(buffer[9], b'2', "{}", String::from_utf8_lossy(&buffer));
            buffer.drain(..whole);
        }
    }
}

/// The body of the batch with this number, from the members of each of its 100 events.
pub fn batch(number: usize, members: impl Fn(usize) -> String) -> String {
    let events: Vec<_> = (0..100).map(|n| format!(r#"{{"org":"acme",{}}}"#, members(number * 100 + n))).collect();
    format!(r#"{{"events":[{}]}}"#, events.join(","))
}

/// Events per second for one reader that pages through `acme`'s whole log.
pub fn pull_all(address: &str, token: &str, events: usize) -> f64 {
    block_on(async {
        let mut stream = TcpStream::connect(address).await.unwrap();
        let mut buffer = Vec::new();
        let start = Instant::now();
        let mut after = 0;
        while after < events {
            let path = format!("/v1/org/acme/events?limit=1000&after={after}");
            let request = format!("GET {path} HTTP/1.1\r\nhost: 127.0.0.1\r\nauthorization: Bearer {token}\r\n\r\n");
            stream.write_all(request.as_bytes()).await.unwrap();
            let (_, whole) = read_message(&mut stream, &mut buffer).await.unwrap();
            after += 1000;
            let ending = String::from_utf8_lossy(&buffer[whole - 80..]);
            assert!(whole > 1_000_000 && ending.contains(&format!(r#""next":{after},"#)), "{ending}");
            buffer.clear();
        }
        events as f64 / start.elapsed().as_secs_f64()
    })
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    LocalSet::new().block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), future)
}

async fn accept(
    listener: tokio::net::TcpListener,
    tls: Option<Arc<rustls::ServerConfig>>,
    manners: Manners,
    events_per_request: usize,
    tally: Rc<RefCell<Tally>>,
) {
    while let Ok((stream, _)) = listener.accept().await {
        let tls = tls.clone().map(tokio_rustls::TlsAcceptor::from);
        let tally = tally.clone();
        spawn_local(async move {
            stream.set_nodelay(true)?;
            match tls {
                Some(tls) => receive(tls.accept(stream).await?, manners, events_per_request, &tally).await,
                None => receive(stream, manners, events_per_request, &tally).await,
            }
        });
    }
}

async fn receive(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    manners: Manners,
    events_per_request: usize,
    tally: &RefCell<Tally>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let (head, whole) = read_message(&mut stream, &mut buffer).await?;
        let number_at = |start: usize| -> usize {
            let digits = buffer[start..].iter().take_while(|byte| byte.is_ascii_digit());
            digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
        };
        let mark = head + memmem::find(&buffer[head..whole], MARK.as_bytes()).unwrap();
        let event = number_at(mark + MARK.len());
        let hook = number_at("POST /".len());
        let is_rare = memmem::find(&buffer[head..mark], RARE_TYPE.as_bytes()).is_some();
        let fails_once = {
            let tally = &mut *tally.borrow_mut();
            let is_unlucky = manners.fails_every.is_some_and(|every| event.is_multiple_of(every));
            let fails_once = is_unlucky && tally.failed.insert((event, hook));
            if fails_once || !is_unlucky {
                tally.last_first_attempt = Some(Instant::now());
            }
            if !fails_once {
                tally.seen.insert((event, hook));
                tally.latencies.push(tally.sent_at[event / events_per_request].elapsed());
            }
            if manners.takes_batches {
                for other in memmem::find_iter(&buffer[mark..whole], MARK).skip(1) {
                    let event = number_at(mark + other + MARK.len());
                    tally.seen.insert((event, hook));
                    tally.latencies.push(tally.sent_at[event / events_per_request].elapsed());
                }
            }
            tally.unanswered += 1;
            fails_once
        };
        buffer.drain(..whole);
        if !manners.delay.is_zero() {
            sleep(manners.delay).await;
        }
        let status = if is_rare || fails_once { "500 Failed" } else { "200 OK" };
        stream.write_all(["HTTP/1.1 ", status, "\r\ncontent-length: 0\r\n\r\n"].concat().as_bytes()).await?;
        tally.borrow_mut().unanswered -= 1;
    }
}

/// Reads one HTTP message; returns the length of its head and of the whole.
async fn read_message(stream: &mut (impl AsyncRead + Unpin), buffer: &mut Vec<u8>) -> io::Result<(usize, usize)> {
    loop {
        if let Some(head) = memmem::find(buffer, b"\r\n\r\n").map(|end| end + 4) {
            let first_line = memchr::memchr(b'\n', buffer).unwrap_or(0) + 1;
            let mut headers = [httparse::EMPTY_HEADER; 48];
            httparse::parse_headers(&buffer[first_line..head], &mut headers).map_err(io::Error::other)?;
            let length = headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
            let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok()).unwrap_or(0);
            if buffer.len() >= head + length {
                return Ok((head, head + length));
            }
        }
        buffer.reserve(4096);
        if stream.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}
