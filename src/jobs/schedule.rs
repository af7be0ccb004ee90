//! A cron schedule, by hooklog's own clock.

use std::{str::FromStr, time::Duration};

use croner::{
    Cron,
    parser::{CronParser, Seconds},
};

use crate::{clock::now, model::time::Timestamp};

/// The clock may step during a long wait.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Schedule(Cron);

impl FromStr for Schedule {
    type Err = &'static str;

    /// A day of the month with a weekday means either, as in cron.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let has_five_or_six_fields = (5..=6).contains(&text.split_whitespace().count());
        let cron = CronParser::builder().seconds(Seconds::Optional).build().parse(text).ok();
        let schedule = cron.filter(|_| has_five_or_six_fields).map(Self);
        let schedule = schedule.ok_or("expected a cron expression of 5 or 6 fields, such as \"*/5 * * * *\"")?;
        schedule.next_after(now()).map(|_| schedule).ok_or("no date fits this schedule, so it would never run")
    }
}

impl Schedule {
    fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let whole_second = Timestamp(time.unix_seconds() * 1000).date_time();
        self.0.find_next_occurrence(&whole_second, false).ok().map(|next| Timestamp(next.timestamp_millis()))
    }

    pub async fn wait_for_turn_after(&self, mut last_run: Timestamp) {
        loop {
            let time = now();
            // After a step back, the last run lies in the future.
            last_run = last_run.min(time);
            match self.next_after(last_run) {
                Some(next) if next <= time => return,
                next => {
                    tokio::time::sleep(next.map_or(LONGEST_SLEEP, |next| next.since(time).min(LONGEST_SLEEP))).await
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_cron_as_cron_does() {
        let next = |text: &str| {
            let monday = "2026-03-02T08:00:00.500Z".parse().unwrap();
            text.parse::<Schedule>().map(|schedule| schedule.next_after(monday).unwrap().to_string())
        };
        assert_eq!(next("* * * * * *").unwrap(), "2026-03-02T08:00:01.000Z");
        assert_eq!(next(" */5  * * * *").unwrap(), "2026-03-02T08:05:00.000Z");
        assert_eq!(next("0 3 15 * FRI").unwrap(), "2026-03-06T03:00:00.000Z");
        assert_eq!(next("0 3 4 * FRI").unwrap(), "2026-03-04T03:00:00.000Z");
        assert!(next("0 3 30 2 *").unwrap_err().contains("never run"));
        assert!(next("often").unwrap_err().contains("5 or 6 fields"));
    }
}
