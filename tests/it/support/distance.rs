//! Makes PostgreSQL as distant as a managed database, by passing its traffic through a delay.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Returns a URL that leads to the same server, with this much more time for each round trip. The relay runs until the
/// process ends.
pub fn at_a_distance(database_url: &str, round_trip: Duration) -> String {
    let server = database_url.rsplit_once('@').and_then(|(_, rest)| rest.split('/').next()).unwrap().to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = database_url.replace(&server, &listener.local_addr().unwrap().to_string());
    thread::spawn(move || {
        for client in listener.incoming().map_while(Result::ok) {
            // While the server restarts, the client finds its connection closed.
            let Ok(server) = TcpStream::connect(&server) else { continue };
            delay(client.try_clone().unwrap(), server.try_clone().unwrap(), round_trip / 2);
            delay(server, client, round_trip / 2);
        }
    });
    url
}

/// One thread reads and another writes, so that the delay does not limit the bandwidth.
fn delay(mut source: TcpStream, mut target: TcpStream, by: Duration) {
    let _ = target.set_nodelay(true);
    let (queue, under_way) = mpsc::sync_channel(1000);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 18];
        loop {
            let length = source.read(&mut buffer).unwrap_or(0);
            if length == 0 || queue.send((buffer[..length].to_vec(), Instant::now())).is_err() {
                return;
            }
        }
    });
    thread::spawn(move || {
        let _ = under_way.iter().try_for_each(|(bytes, read_at): (Vec<u8>, Instant)| {
            thread::sleep(by.saturating_sub(read_at.elapsed()));
            target.write_all(&bytes)
        });
        target.shutdown(Shutdown::Both)
    });
}
