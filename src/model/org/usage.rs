//! What each top-level org has used, by the day.

use chrono::NaiveDate;
use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use crate::model::time::Timestamp;

pub const DAYS_KEPT: i64 = 400;
const MILLIS_PER_DAY: i64 = 86_400_000;

/// A day in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ToSchema)]
#[schema(value_type = String, format = Date)]
pub struct Day(pub i64);

impl Day {
    pub fn of(time: Timestamp) -> Self {
        Self(time.0.div_euclid(MILLIS_PER_DAY))
    }

    pub fn date(self) -> NaiveDate {
        Timestamp(self.0.saturating_mul(MILLIS_PER_DAY)).date_time().date_naive()
    }
}

impl Serialize for Day {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.date())
    }
}

#[derive(Serialize, ToSchema)]
pub struct Usage {
    /// A top-level org. The counts include its sub-orgs.
    pub org: String,
    #[schema(inline)]
    pub day: Day,
    /// The events that were stored.
    pub stored: i64,
    /// The deliveries that succeeded for the first time.
    pub delivered: i64,
}
