//! A receiver with a rate limit.

use std::time::Instant;

use parking_lot::Mutex;

use super::{Answer, Receiver};

#[derive(Clone, Copy, Debug)]
pub enum Limiter {
    /// The count starts afresh every second.
    Window,
    /// Tokens come evenly, and a tenth of a second's worth can be saved up.
    Bucket,
}

impl Receiver {
    /// Answers 429, with these header lines, to whatever is over the limit.
    pub fn limited(limiter: Limiter, per_second: usize, headers: &'static str) -> Self {
        let start = Instant::now();
        let per_second = per_second as f64;
        // The tokens that are left, and the second at which that was so.
        let state = Mutex::new((0.0, -1.0_f64));
        Self::new(move |_| {
            let (tokens, counted_at) = &mut *state.lock();
            let now = start.elapsed().as_secs_f64();
            *tokens = match limiter {
                Limiter::Window if now.floor() > counted_at.floor() => per_second,
                Limiter::Window => *tokens,
                Limiter::Bucket => f64::min(*tokens + (now - *counted_at) * per_second, 1.0 + per_second / 10.0),
            };
            *counted_at = now;
            if *tokens < 1.0 {
                return Answer::with(429, headers, "");
            }
            *tokens -= 1.0;
            200.into()
        })
    }
}
