//! A month's usage of 100,000 accounts, each of which was busy every day, as `hooklog usage` reads it.

use std::time::Instant;

use crate::{
    medians, report,
    support::{Server, hooklog},
};

const ACCOUNTS: usize = 100_000;
/// 1 January 2100, so that the purge leaves the rows alone.
const FIRST_DAY: usize = 47_482;
const DAYS: usize = 31;

pub fn month() {
    let server = Server::start(&[]);
    for day in FIRST_DAY..FIRST_DAY + DAYS {
        server.installation.execute(&format!(
            "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {ACCOUNTS}) \
             INSERT INTO daily_usage SELECT {day}, 'customer-' || n, n, 2 * n FROM numbers"
        ));
    }
    let [seconds] = medians(|| {
        let mut command = hooklog();
        command.args(["usage", "--month", "2100-01", "--csv", "--url", &server.url, "--token", &server.token]);
        let started = Instant::now();
        let printed = command.output().unwrap().stdout;
        let took = started.elapsed();
        assert_eq!(str::from_utf8(&printed).unwrap().lines().count(), 1 + ACCOUNTS * DAYS);
        [took.as_secs_f64()]
    });
    report("A month's usage of 100,000 accounts", format_args!("{seconds:>8.1} s"));
}
