//! The HTTP server. It is assembled from actix's lower-level parts, because `HttpServer` gives no access to its
//! connections. No other file uses those parts.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use actix_http::HttpService;
use actix_service::{Service, ServiceFactory, fn_factory, fn_service, map_config};
use actix_web::{
    dev::{AppConfig, Server, ServiceRequest, ServiceResponse},
    http::{
        Uri,
        header::{HOST, HeaderValue},
    },
    middleware::NormalizePath,
    web::ThinData,
};
use futures_util::TryFutureExt;
use tokio::{net::TcpStream, sync::Notify};

use crate::{
    api::{
        self, accounting,
        connection::{Connection, CountedSocket},
    },
    console,
    model::portal::Portal,
    ops::App,
    svix,
};

const DRAIN_SECONDS: u64 = 10;
const HEAD_TIME: Duration = Duration::from_secs(10);
/// Longer than the usual load balancer's, so that it is the one to close an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
/// A refused upload is read for this much longer, or its client might see a reset instead of the answer.
const LINGER_TIME: Duration = Duration::from_secs(1);

pub fn start(app: Arc<App>, listener: TcpListener, has_svix_api: bool) -> io::Result<Server> {
    let host = HeaderValue::try_from(listener.local_addr()?.to_string()).map_err(io::Error::other)?;
    let on_each_thread = move || {
        let app = app.clone();
        let host = host.clone();
        fn_factory(move || {
            let app = app.clone();
            protocol(&app, host.clone(), has_svix_api).new_service(()).map_ok(move |protocol| {
                let protocol = Rc::new(protocol);
                fn_service(move |socket| serve(app.clone(), protocol.clone(), socket))
            })
        })
    };
    let server = Server::build().disable_signals().shutdown_timeout(DRAIN_SECONDS);
    Ok(server.listen("http", listener, on_each_thread)?.run())
}

type Accepted = (CountedSocket, Option<SocketAddr>);

fn protocol(
    app: &Arc<App>,
    host: HeaderValue,
    has_svix_api: bool,
) -> impl ServiceFactory<Accepted, Config = (), InitError = ()> + use<> {
    let portal = app.options.portal.clone();
    let routes = actix_web::App::new()
        .app_data(ThinData(app.clone()))
        .wrap(api::cors::middleware(&portal.cors_origins))
        .wrap(NormalizePath::trim())
        .wrap_fn(move |mut request, routes| {
            let connection =
                Connection::of(request.request()).inspect(|connection| connection.begin(request.request()));
            let has_more = connection.is_some_and(Connection::has_pipelined);
            // HTTP/1.0 needs no `Host`, and links in the answer would then name a host that actix has made up.
            if !request.headers().contains_key(HOST) {
                request.headers_mut().insert(HOST, host.clone());
            }
            strip_prefix(&mut request, &portal);
            let answering = routes.call(request);
            async move {
                // Yield, or all of one connection's pipelined requests would be answered before any other connection's.
                if has_more {
                    tokio::task::yield_now().await;
                }
                answering.await.map(ServiceResponse::map_into_boxed_body).map(accounting::count_answer)
            }
        })
        .configure(|config| {
            if has_svix_api {
                svix::configure(config)
            }
        })
        .configure(api::routes::configure)
        .configure(console::configure);
    let shutdown = app.node.shutdown.clone();
    HttpService::build()
        .graceful_shutdown_signal(move || shutdown.clone().cancelled_owned())
        .keep_alive(KEEP_ALIVE)
        .client_request_timeout(HEAD_TIME)
        .client_disconnect_timeout(LINGER_TIME)
        // Without this, a reader that has disconnected would keep its permit until its wait ended.
        .h1_allow_half_closed(false)
        .on_connect_ext(|socket: &CountedSocket, data| drop(data.insert(socket.connection.clone())))
        .h1(map_config(routes, |()| AppConfig::default()))
}

/// Some proxies take the public URL's path off a request, and some leave it on.
fn strip_prefix(request: &mut ServiceRequest, portal: &Portal) {
    let Some(path) = portal.strip_prefix(request.path()) else { return };
    let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
    if let Ok(uri) = Uri::builder().path_and_query(format!("{path}{query}")).build() {
        request.match_info_mut().get_mut().update(&uri);
        request.head_mut().uri = uri;
    }
}

async fn serve(app: Arc<App>, protocol: Rc<impl Service<Accepted>>, socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    // A connection gets its buffers only once it has sent something.
    tokio::select! {
        readable = tokio::time::timeout(HEAD_TIME, socket.readable()) => readable??,
        () = app.node.shutdown.cancelled() => return Ok(()),
    }
    let close = Arc::new(Notify::new());
    let connection = Connection::new(app.node.budgets.unauthenticated.clone(), close.clone());
    tokio::select! {
        biased;
        () = close.notified() => {}
        _ = Box::pin(protocol.call((CountedSocket { socket, connection }, None))) => {}
    }
    Ok(())
}

/// What this file and `api::connection` assume of actix, which it does not document.
#[cfg(test)]
mod tests {
    use std::{
        cell::Cell,
        convert::Infallible,
        future::pending,
        pin::{Pin, pin},
        task::{Context, Poll},
    };

    use actix_http::{Request, Response};
    use futures_util::FutureExt;
    use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf, join, repeat, sink};
    use tokio_util::sync::CancellationToken;

    use super::*;
    use crate::api::connection::{BUFFER_BYTES, CONNECTION_BYTES};

    /// Counts what is read, and stays open at the end of its input.
    struct Client<R>(R, Rc<Cell<usize>>);

    impl<R: AsyncRead + Unpin> AsyncRead for Client<R> {
        fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
            let mut piece = [0; 4096];
            let mut piece = ReadBuf::new(&mut piece[..buffer.remaining().min(4096)]);
            std::task::ready!(Pin::new(&mut self.0).poll_read(cx, &mut piece))?;
            buffer.put_slice(piece.filled());
            self.1.set(self.1.get() + piece.filled().len());
            if piece.filled().is_empty() { Poll::Pending } else { Poll::Ready(Ok(())) }
        }
    }

    /// Serves one connection until it has nothing left to do, and again after a shutdown. A POST is never answered.
    /// Returns how many bytes were read, and whether the connection had closed before and after the shutdown.
    fn serve_connection(input: impl AsyncRead + Unpin + 'static) -> (usize, [bool; 2]) {
        actix_web::rt::System::new().block_on(async {
            let shutdown = CancellationToken::new();
            let bytes_read = Rc::new(Cell::new(0));
            let handler = fn_service(async |request: Request| {
                if request.method() == "POST" {
                    pending::<()>().await;
                }
                Ok::<_, Infallible>(Response::ok())
            });
            let signal = shutdown.clone();
            let server = HttpService::build().graceful_shutdown_signal(move || signal.clone().cancelled_owned());
            let server = server.keep_alive(KEEP_ALIVE).h1(handler).new_service(()).await.unwrap();
            let mut connection = pin!(server.call((join(Client(input, bytes_read.clone()), sink()), None)));
            let mut has_closed = async || {
                for _ in 0..100 {
                    if connection.as_mut().now_or_never().is_some() {
                        return true;
                    }
                    tokio::task::yield_now().await;
                }
                false
            };
            let before = has_closed().await;
            shutdown.cancel();
            let after = before || has_closed().await;
            (bytes_read.get(), [before, after])
        })
    }

    #[test]
    fn a_body_that_nobody_reads_fills_at_most_two_buffers() {
        let head = &b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 100000000\r\n\r\n"[..];
        let (bytes_read, _) = serve_connection(head.chain(repeat(b'x')));
        assert!((BUFFER_BYTES..=2 * BUFFER_BYTES + CONNECTION_BYTES).contains(&bytes_read), "{bytes_read}");
    }

    #[test]
    fn a_head_without_an_end_fills_one_buffer_and_is_refused() {
        let (bytes_read, closed) = serve_connection(b"GET / HTTP/1.1\r\nA: ".chain(repeat(b'x')));
        assert!((BUFFER_BYTES..=BUFFER_BYTES + CONNECTION_BYTES).contains(&bytes_read), "{bytes_read}");
        assert!(closed[0]);
    }

    #[test]
    fn the_shutdown_signal_closes_an_idle_connection_and_lets_a_request_finish() {
        assert_eq!(serve_connection(&b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"[..]).1, [false, true]);
        assert_eq!(serve_connection(&b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n"[..]).1, [false, false]);
    }
}
