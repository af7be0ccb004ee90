//! What a check returns.

/// The error describes the delivery guarantee that was violated.
pub type CheckResult = Result<(), String>;

pub fn ensure(holds: bool, fault: impl FnOnce() -> String) -> CheckResult {
    if holds { Ok(()) } else { Err(fault()) }
}
