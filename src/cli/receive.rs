//! `hooklog receive`: a receiver to try hooks against.

use std::net::TcpListener;

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use anyhow::Context;
use clap::Args;

use super::output::printable;

#[derive(Args)]
pub struct Receive {
    /// Address to listen on
    #[arg(long, default_value = "127.0.0.1:9000", value_name = "ADDRESS")]
    listen: String,
    /// The status to answer with
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(200..600))]
    status: u16,
}

impl Receive {
    pub async fn run(self) -> anyhow::Result<()> {
        let listener = TcpListener::bind(&self.listen).with_context(|| format!("cannot listen on {}", self.listen))?;
        println!("receiving on http://{}", listener.local_addr()?);
        let status = self.status.try_into()?;
        let show = move |request: HttpRequest, body: web::Bytes| async move {
            let mut lines: Vec<_> = request
                .headers()
                .iter()
                .map(|(name, value)| format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())))
                .collect();
            lines.sort();
            lines.insert(0, format!("{} {}", request.method(), request.uri()));
            lines.push(String::from_utf8_lossy(&body).into_owned());
            println!("\n{}", lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n"));
            HttpResponse::new(status)
        };
        let app = move || App::new().app_data(web::PayloadConfig::new(32 << 20)).default_service(web::to(show));
        Ok(HttpServer::new(app).workers(1).shutdown_timeout(1).listen(listener)?.run().await?)
    }
}
