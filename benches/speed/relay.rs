//! The limit for a sender built on actix-web and awc: check the JSON, sign, forward, store nothing.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::Arc,
};

use actix_web::{App, HttpResponse, HttpServer, rt, web};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::value::RawValue;
use sha2::Sha256;
use tokio::sync::Semaphore;

/// A process of its own, as hooklog is.
pub struct Relay {
    process: Child,
    pub address: String,
}

impl Relay {
    pub fn start(destinations: &[String], in_flight: usize) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        let mut process =
            command.args(["relay", &in_flight.to_string()]).args(destinations).stdout(Stdio::piped()).spawn().unwrap();
        let address = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { process, address }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

struct Outlet {
    client: awc::Client,
    urls: Vec<awc::http::Uri>,
    in_flight: Arc<Semaphore>,
}

async fn forward(body: web::Bytes, outlet: web::Data<Outlet>) -> HttpResponse {
    if serde_json::from_slice::<&RawValue>(&body).is_err() {
        return HttpResponse::BadRequest().finish();
    }
    for url in &outlet.urls {
        let permit = outlet.in_flight.clone().acquire_owned().await;
        let mac = Hmac::<Sha256>::new_from_slice(b"relay").unwrap().chain_update(&body);
        let signature = hex::encode(mac.finalize().into_bytes());
        let sending = outlet.client.post(url.clone()).insert_header(("signature", signature)).send_body(body.clone());
        rt::spawn(async move {
            if let Ok(mut response) = sending.await {
                let _ = response.body().await;
            }
            drop(permit);
        });
    }
    HttpResponse::Created().body("{}")
}

pub async fn serve(in_flight: usize, destinations: Vec<String>) {
    let server = HttpServer::new(move || {
        let connector = awc::Connector::new().limit(0);
        let outlet = Outlet {
            client: awc::Client::builder().connector(connector).disable_redirects().finish(),
            urls: destinations.iter().map(|url| url.parse().unwrap()).collect(),
            in_flight: Semaphore::new(in_flight).into(),
        };
        App::new().app_data(web::Data::new(outlet)).default_service(web::to(forward))
    });
    let server = server.bind("127.0.0.1:0").unwrap();
    println!("{}", server.addrs()[0]);
    server.run().await.unwrap();
}
