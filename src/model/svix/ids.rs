//! Ids as Svix writes them: a prefix, and 160 bits in 27 base-62 digits. The first 32 bits are the time in seconds.
//!
//! The other 128 bits hold hooklog's own id, so that a row is found without an index.

use std::{fmt, str::FromStr, time::Duration};

use num_bigint::BigUint;
use sha2::{Digest, Sha256};

use crate::model::{
    event::Event,
    ids::{EVENT_ID_LIMIT, EventId, HookKey, PublicId},
    time::Timestamp,
};

const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const LENGTH: usize = 27;
const EPOCH_SECONDS: i64 = 1_400_000_000;
const EVENT_BITS: u32 = 54;
const ATTEMPT_NUMBER_BITS: u32 = 24;

/// The 160 bits of an id. They sort as its text does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ksuid {
    seconds: u32,
    rest: u128,
}

impl Ksuid {
    fn new(time: Timestamp, rest: u128) -> Self {
        Self { seconds: (time.unix_seconds() - EPOCH_SECONDS).clamp(0, u32::MAX.into()) as u32, rest }
    }

    /// Ids that are made at least 16 microseconds apart sort in that order.
    pub fn generate(since_unix_epoch: Duration, random: u128) -> Self {
        let fraction = u128::from(since_unix_epoch.subsec_micros() / 16);
        Self::new(Timestamp(0) + since_unix_epoch, fraction << 112 | random >> 16)
    }

    /// The bits after the seconds are 10 for the milliseconds, then the event's id, and then 64 for `last`.
    fn of_event(time: Timestamp, event: EventId, last: u64) -> Self {
        let millis_and_event = (time.0.rem_euclid(1000) as u128) << EVENT_BITS | event as u128;
        Self::new(time, millis_and_event << 64 | u128::from(last))
    }

    fn event(self) -> Option<EventId> {
        Some((self.rest >> 64) as EventId & ((1 << EVENT_BITS) - 1)).filter(|id| *id < EVENT_ID_LIMIT)
    }

    pub fn time(self) -> Timestamp {
        Timestamp((i64::from(self.seconds) + EPOCH_SECONDS) * 1000)
    }

    pub fn parse(prefix: &str, text: &str) -> Option<Self> {
        let text = text.strip_prefix(prefix).filter(|text| text.len() == LENGTH)?;
        let digits: Option<Vec<u8>> = text.bytes().map(|byte| Some(DIGITS.binary_search(&byte).ok()? as u8)).collect();
        let number = BigUint::from_radix_be(&digits?, 62)?;
        let seconds = (&number >> 128u8).try_into().ok()?;
        Some(Self { seconds, rest: (number & BigUint::from(u128::MAX)).try_into().ok()? })
    }
}

impl fmt::Display for Ksuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = (BigUint::from(self.seconds) << 128u8) + self.rest;
        let text: String =
            number.to_radix_be(62).into_iter().map(|digit| char::from(DIGITS[usize::from(digit)])).collect();
        write!(f, "{text:0>LENGTH$}")
    }
}

/// Declares an id with this prefix.
macro_rules! prefixed {
    ($(#[$doc:meta])* $name:ident, $prefix:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub Ksuid);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!($prefix, "{}"), self.0)
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let rule = concat!("such an id is `", $prefix, "` and 27 letters and digits");
                Ksuid::parse($prefix, text).map(Self).ok_or(rule)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

prefixed!(
    /// This text is the org's id.
    ApplicationId, "app_"
);
prefixed!(
    /// The hook's time of creation and its id. An import derives both from Svix's id, which therefore stays the same.
    EndpointId, "ep_"
);
prefixed!(
    /// The event's time and id, and a hash of its org's id. So a receiver never sees one id for two orgs' events.
    MessageId, "msg_"
);
prefixed!(
    /// The attempt's time, the event's id, the hook's key and the attempt's number.
    AttemptId, "atmpt_"
);

impl EndpointId {
    pub fn of(hook: PublicId, created_on: Timestamp) -> Self {
        Self(Ksuid::new(created_on, u128::from_be_bytes(hook.0)))
    }

    pub fn hook(self) -> PublicId {
        PublicId(self.0.rest.to_be_bytes())
    }
}

impl MessageId {
    pub fn new(org_id: &str, event: EventId, created_on: Timestamp) -> Self {
        Self(Ksuid::of_event(created_on, event, org_hash(org_id)))
    }

    pub fn of(event: &Event) -> Self {
        Self::new(event.org_id(), event.id, event.created_on().unwrap_or_default())
    }

    /// The event's id, in whichever log.
    pub fn event(self) -> Option<EventId> {
        self.0.event()
    }

    /// `None` if this is not the id of one of the org's messages.
    pub fn event_in(self, org_id: &str) -> Option<EventId> {
        self.0.event().filter(|_| self.0.rest as u64 == org_hash(org_id))
    }
}

fn org_hash(org_id: &str) -> u64 {
    Sha256::digest(org_id).first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl AttemptId {
    pub fn new(hook: HookKey, event: EventId, number: i32, attempted_on: Timestamp) -> Self {
        let number = number.clamp(0, (1 << ATTEMPT_NUMBER_BITS) - 1);
        Self(Ksuid::of_event(attempted_on, event, (hook.0 as u64) << ATTEMPT_NUMBER_BITS | number as u64))
    }

    pub fn hook(self) -> HookKey {
        HookKey((self.0.rest as u64 >> ATTEMPT_NUMBER_BITS) as i64)
    }

    pub fn event(self) -> Option<EventId> {
        self.0.event()
    }

    pub fn number(self) -> i32 {
        self.0.rest as i32 & ((1 << ATTEMPT_NUMBER_BITS) - 1)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_id_that_svix_made_keeps_its_text_and_its_time() {
        let text = "ep_3Nlei6LUm0gxwncW1CCyHWCHhW7";
        let id: EndpointId = text.parse().unwrap();
        assert_eq!(id.0.time().to_string(), "2026-12-21T04:10:04.000Z");
        assert_eq!(EndpointId::of(id.hook(), id.0.time()).to_string(), text);
    }

    #[test]
    fn other_texts_are_not_ids() {
        let too_large = "msg_zzzzzzzzzzzzzzzzzzzzzzzzzzz";
        for text in ["", "msg_", "msg_3Nlei6LUm0gxwncW1CCyHWCHhW-", "ep_3Nlei6LUm0gxwncW1CCyHWCHhW7", too_large] {
            assert!(text.parse::<MessageId>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn messages_ids_are_read_back_and_sort_by_time(
            mut events in prop::array::uniform2((1_700_000_000_000..4_000_000_000_000i64, 0..EVENT_ID_LIMIT)),
        ) {
            events.sort_unstable();
            let texts = events.map(|(time, event)| MessageId::new("acme", event, Timestamp(time)).to_string());
            prop_assert!(texts[0] <= texts[1] && texts[0].len() == 31);
            let id: MessageId = texts[0].parse().unwrap();
            prop_assert_eq!((id.event_in("acme"), id.event_in("rival")), (Some(events[0].1), None));
        }

        #[test]
        fn attempts_ids_are_read_back(hook in 0..1i64 << 40, event in 0..EVENT_ID_LIMIT, number in 0..1i32 << 24) {
            let text = AttemptId::new(HookKey(hook), event, number, Timestamp(1_800_000_000_999)).to_string();
            let id: AttemptId = text.parse().unwrap();
            prop_assert_eq!((id.hook().0, id.event(), id.number()), (hook, Some(event), number));
        }
    }
}
