//! Starting and stopping the real binary.

use std::{
    io::{BufRead, BufReader},
    ops::Deref,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    thread,
    time::Duration,
};

use diesel::{Connection, RunQueryDsl, SqliteConnection, connection::SimpleConnection, dsl::sql, sql_types::BigInt};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{
    Api,
    distance::at_a_distance,
    postgres::{self, Database},
    wait_for,
};

pub const ADMIN_TOKEN: &str = "the-admin-token-of-the-tests";
pub const SECRET_KEY: &str = "a secret key of more than thirty-two characters";
const INHERITED_VARIABLES: [&str; 3] = ["LD_LIBRARY_PATH", "PATH", "TMPDIR"];

/// The binary, with nothing inherited that could configure it. That is quicker too: a debug build takes long to check
/// many variables for misspellings, and longer to print the backtraces that `RUST_BACKTRACE` asks for.
pub fn hooklog() -> Command {
    let other_build = std::env::var("BENCH_BINARY");
    let mut command = Command::new(other_build.as_deref().unwrap_or(env!("CARGO_BIN_EXE_hooklog")));
    let inherited = std::env::vars_os().filter(|(name, _)| INHERITED_VARIABLES.iter().any(|kept| name == kept));
    command.env_clear().envs(inherited);
    command.stdin(Stdio::null());
    command
}

/// A place for data that outlives the servers on it.
#[derive(Clone)]
pub struct Installation {
    folder: Arc<TempDir>,
    database: Option<Arc<Database>>,
    /// The URL that servers use in place of the database's own.
    distant_url: Option<String>,
}

impl Installation {
    /// On whichever database the suite is running on.
    pub fn new() -> Self {
        std::env::var("HOOKLOG_TEST_POSTGRES").map_or_else(|_| Self::sqlite(), |url| Self::postgres_at(&url))
    }

    pub fn sqlite() -> Self {
        Self { folder: Arc::new(TempDir::new().unwrap()), database: None, distant_url: None }
    }

    pub fn postgres() -> Self {
        Self::postgres_with("")
    }

    /// With these options of `CREATE DATABASE`.
    pub fn postgres_with(options: &str) -> Self {
        let url = std::env::var("HOOKLOG_TEST_POSTGRES").expect("run this through scripts/with-postgres");
        Self { database: Some(Arc::new(Database::create(&url, options))), ..Self::sqlite() }
    }

    pub fn postgres_at(server_url: &str) -> Self {
        Self { database: Some(Arc::new(Database::create(server_url, ""))), ..Self::sqlite() }
    }

    /// The same PostgreSQL database, which servers reach with this much more time for each round trip.
    pub fn at_a_distance(self, round_trip: Duration) -> Self {
        Self {
            distant_url: Some(at_a_distance(&self.database_url().expect("only PostgreSQL can be distant"), round_trip)),
            ..self
        }
    }

    /// The median time of the simplest query, on the way by which servers reach the database.
    #[allow(dead_code, reason = "only the benchmark uses it")]
    pub fn round_trip(&self) -> Duration {
        let mut connection = super::connect(&self.distant_url.clone().or(self.database_url()).unwrap()).unwrap();
        let mut times = [(); 201].map(|()| {
            let started = std::time::Instant::now();
            connection.batch_execute("SELECT 1").unwrap();
            started.elapsed()
        });
        times.sort();
        times[times.len() / 2]
    }

    pub fn scratch(&self) -> &Path {
        self.folder.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.scratch().join("data")
    }

    pub fn database_url(&self) -> Option<String> {
        self.database.as_ref().map(|database| database.url())
    }

    /// The binary, pointed at this installation through its environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = hooklog();
        command.args(arguments).current_dir(self.scratch()).env("HOOKLOG_DATA_DIR", self.data_dir());
        command.envs(self.distant_url.clone().or(self.database_url()).map(|url| ("HOOKLOG_DATABASE_URL", url)));
        command.envs([("HOOKLOG_ADMIN_TOKEN", ADMIN_TOKEN), ("HOOKLOG_SECRET_KEY", SECRET_KEY)]);
        command.envs([("HOOKLOG_LISTEN", "127.0.0.1:0"), ("HOOKLOG_ALLOW_DESTINATIONS", "127.0.0.1,::1")]);
        command
    }

    pub fn serve(&self, flags: &[&str]) -> Server {
        Server::spawn(self.clone(), self.command(&[&["serve"], flags].concat()))
    }

    /// As an application's database: with an outbox, whose URL is returned.
    pub fn with_outbox(&self, flags: &[&str]) -> String {
        let schema = hooklog().arg("outbox-schema").args(flags).output().unwrap();
        self.execute(str::from_utf8(&schema.stdout).unwrap());
        self.database_url().unwrap()
    }

    fn sqlite_connection(&self) -> SqliteConnection {
        let mut conn = SqliteConnection::establish(self.data_dir().join("hooklog.db").to_str().unwrap()).unwrap();
        conn.batch_execute("PRAGMA busy_timeout = 30000").unwrap();
        conn
    }

    /// The value of an SQL expression.
    pub fn number(&self, expression: &str) -> i64 {
        let query = diesel::select(sql::<BigInt>(&format!("CAST(({expression}) AS BIGINT)")));
        match self.database_url() {
            Some(url) => query.get_result(&mut postgres::connect(&url).unwrap()),
            None => query.get_result(&mut self.sqlite_connection()),
        }
        .unwrap()
    }

    pub fn rows(&self, table: &str) -> i64 {
        self.number(&format!("SELECT count(*) FROM {table}"))
    }

    /// Runs SQL on a connection that stays open, with any locks that it took, until the result is dropped.
    pub fn execute(&self, statements: &str) -> Box<dyn SimpleConnection> {
        let mut conn: Box<dyn SimpleConnection> = match self.database_url() {
            Some(url) => Box::new(postgres::connect(&url).unwrap()),
            None => Box::new(self.sqlite_connection()),
        };
        conn.batch_execute(statements).unwrap();
        conn
    }
}

/// A running server; as an `Api` it is the admin.
pub struct Server {
    child: Child,
    command: Command,
    admin: Api,
    /// What it printed up to the line that says where it listens.
    pub greeting: String,
    log: Arc<Mutex<String>>,
    pub installation: Installation,
}

impl Server {
    pub fn start(flags: &[&str]) -> Self {
        Installation::new().serve(flags)
    }

    /// With the types `order.paid` and `order.refunded`, and the org `acme`, which has enabled them.
    pub fn with_acme(flags: &[&str]) -> Self {
        let server = Self::start(flags);
        server.add_acme();
        server
    }

    pub fn spawn(installation: Installation, mut command: Command) -> Self {
        let log = Arc::default();
        let (child, greeting, admin) = launch(&mut command, &log);
        Self { child, command, admin, greeting, log, installation }
    }

    /// Starts it again, on a new port, after it has ended.
    pub fn relaunch(&mut self) {
        (self.child, self.greeting, self.admin) = launch(&mut self.command, &self.log);
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]).status().unwrap().success());
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the server to end", || self.child.try_wait().unwrap())
    }

    pub fn stop(&mut self) {
        self.signal("TERM");
        assert!(self.wait().success());
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub fn restart(&mut self) {
        self.stop();
        self.relaunch();
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// From files; sockets do not count.
    #[cfg(target_os = "linux")]
    pub fn bytes_read(&self) -> u64 {
        self.figure("io", "rchar:")
    }

    #[cfg(target_os = "linux")]
    fn figure(&self, file: &str, name: &str) -> u64 {
        let figures = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap();
        figures.split(name).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The most memory that the process has had resident, in MiB.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> u64 {
        self.figure("status", "VmHWM:") / 1024
    }

    /// In MiB.
    #[cfg(target_os = "linux")]
    #[allow(dead_code, reason = "the benchmark uses it")]
    pub fn resident_memory(&self) -> u64 {
        self.figure("status", "VmRSS:") / 1024
    }

    /// In the kernel too.
    #[cfg(target_os = "linux")]
    #[allow(dead_code, reason = "the benchmark uses it")]
    pub fn cpu_time(&self) -> Duration {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.pid())).unwrap();
        let hundredths: u64 = stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
        Duration::from_millis(10 * hundredths)
    }

    /// The part of the resident memory that is the program's code, in MiB. A debug build has twice as much.
    #[cfg(target_os = "linux")]
    pub fn resident_code(&self) -> u64 {
        self.figure("status", "RssFile:") / 1024
    }
}

fn launch(command: &mut Command, log: &Arc<Mutex<String>>) -> (Child, String, Api) {
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let errors = BufReader::new(child.stderr.take().unwrap());
    let sink = log.clone();
    let logger =
        thread::spawn(move || errors.lines().map_while(Result::ok).for_each(|line| *sink.lock() += &(line + "\n")));
    let mut greeting = String::new();
    for line in BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if let Some(url) = line.strip_prefix("listening on ") {
            return (child, greeting, Api::new(url, ADMIN_TOKEN));
        }
        greeting += &(line + "\n");
    }
    let status = child.wait().unwrap();
    logger.join().unwrap();
    panic!("the server ended with {status}: {}", log.lock());
}

impl Deref for Server {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.admin
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the server's log ---\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
