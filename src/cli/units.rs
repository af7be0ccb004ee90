//! Parsers for flags that take a duration or a size.

use std::time::Duration;

pub fn duration(text: &str) -> Result<Duration, String> {
    let century = Duration::from_secs(100 * 365 * 86_400);
    let parsed = humantime::parse_duration(text.trim()).ok().filter(|duration| *duration <= century);
    parsed.ok_or_else(|| "expected a duration with its unit, such as 90s, 20h or 10d".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|duration| duration.as_millis() > 0).ok_or_else(|| "it must be above zero".into())
}

pub fn size(text: &str) -> Result<usize, String> {
    let units = [("KiB", 1 << 10), ("MiB", 1 << 20), ("B", 1), ("", 1)];
    let read = |(unit, factor): &(&str, usize)| {
        text.trim().strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(*factor)
    };
    let bytes = units.iter().find_map(read).filter(|bytes| (1..=128 << 20).contains(bytes));
    bytes.ok_or_else(|| "expected a size up to 128MiB, such as 65536, 256KiB or 1MiB".into())
}
