//! A cron schedule, run by tokio-cron-scheduler.

use std::{str::FromStr, sync::Arc};

use croner::Cron;
use tokio::sync::Notify;
use tokio_cron_scheduler::{Job, JobScheduler, JobSchedulerError};
use uuid::Uuid;

use crate::{
    clock::{self, now},
    model::{error::Error, time::Timestamp},
    telemetry::error_log,
};

#[derive(Clone)]
pub struct Schedule {
    cron: Cron,
    /// The expressions for tokio-cron-scheduler. Together they tick whenever `cron` matches.
    jobs: Vec<String>,
}

impl FromStr for Schedule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a cron expression of 5 or 6 fields, such as \"*/5 * * * *\"";
        let mut fields: Vec<&str> = text.split_whitespace().collect();
        if fields.len() == 5 {
            fields.insert(0, "0");
        }
        let fields: [&str; 6] = fields.try_into().map_err(|_| EXPECTED)?;
        let cron = fields.join(" ").parse().map_err(|_| EXPECTED)?;
        let schedule = Self { cron, jobs: job_expressions(fields) };
        schedule.next_after(now()).map(|_| schedule).ok_or("no date fits this schedule, so it would never run")
    }
}

/// With both a day of the month and a weekday, cron matches either, but the scheduler requires both. So that takes two
/// jobs.
fn job_expressions([second, minute, hour, day, month, weekday]: [&str; 6]) -> Vec<String> {
    let job = |day, weekday| [second, minute, hour, day, month, weekday].join(" ");
    let is_any = |field| matches!(field, "*" | "?");
    // A weekday such as `+FRI` asks for both.
    if is_any(day) || is_any(weekday) || weekday.starts_with('+') {
        vec![job(day, weekday)]
    } else {
        vec![job(day, "*"), job("*", weekday)]
    }
}

impl Schedule {
    fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let whole_second = Timestamp(time.unix_seconds() * 1000).date_time();
        self.cron.find_next_occurrence(&whole_second, false).ok().map(|next| Timestamp(next.timestamp_millis()))
    }

    pub async fn start(&self) -> Result<Ticks, JobSchedulerError> {
        let scheduler = JobScheduler::new().await?;
        let wake = Arc::<Notify>::default();
        let mut jobs = Jobs { scheduler, expressions: self.jobs.clone(), registered: Vec::new(), wake: wake.clone() };
        let mut jumps = clock::jumps();
        let last_run = now();
        jobs.register().await?;
        jobs.scheduler.start().await?;
        tokio::spawn(async move {
            // A job's next tick is a time on the wall clock, which a jump back would put far off.
            while jumps.changed().await.is_ok() {
                if let Err(error) = jobs.register().await {
                    error_log::report("schedule the purge", &Error::internal(error));
                }
                jobs.wake.notify_one();
            }
        });
        Ok(Ticks { schedule: self.clone(), wake, last_run })
    }
}

struct Jobs {
    scheduler: JobScheduler,
    expressions: Vec<String>,
    registered: Vec<Uuid>,
    wake: Arc<Notify>,
}

impl Jobs {
    async fn register(&mut self) -> Result<(), JobSchedulerError> {
        while let Some(job) = self.registered.pop() {
            self.scheduler.remove(&job).await?;
        }
        for expression in &self.expressions {
            // The scheduler would let runs overlap, so a tick only wakes the one task that does the work.
            let wake = self.wake.clone();
            self.registered.push(self.scheduler.add(Job::new(expression, move |_, _| wake.notify_one())?).await?);
        }
        Ok(())
    }
}

pub struct Ticks {
    schedule: Schedule,
    wake: Arc<Notify>,
    last_run: Timestamp,
}

impl Ticks {
    /// Waits for the next tick, and skips one that came only because the wall clock jumped.
    pub async fn next(&mut self) {
        loop {
            self.wake.notified().await;
            let time = now();
            // After a step back, the last run lies in the future.
            self.last_run = self.last_run.min(time);
            if self.schedule.next_after(self.last_run).is_some_and(|due| due <= time) {
                self.last_run = time;
                return;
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

    #[test]
    fn the_schedulers_jobs_tick_whenever_the_schedule_matches() {
        let days = ["*", "?", "15", "*/10", "L", "15W", "31"];
        let weekdays = ["*", "?", "fri", "0", "7", "MON-WED", "5#2", "+FRI"];
        for text in days.iter().flat_map(|day| weekdays.map(|weekday| format!("0 3 {day} * {weekday}"))) {
            let schedule: Schedule = text.parse().unwrap();
            let as_read = |text| Job::new(text, |_, _| {}).unwrap().job_data().unwrap().schedule().unwrap();
            let jobs: Vec<Cron> = schedule.jobs.iter().map(as_read).collect();
            let mut time: Timestamp = "2026-03-02T08:00:00Z".parse().unwrap();
            for _ in 0..20 {
                let tick = jobs.iter().filter_map(|job| job.find_next_occurrence(&time.date_time(), false).ok()).min();
                time = schedule.next_after(time).unwrap();
                assert_eq!(tick, Some(time.date_time()), "{text}");
            }
        }
    }
}
