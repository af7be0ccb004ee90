use std::time::Duration;

use futures_util::FutureExt;

use super::*;
use crate::model::{
    event::draft::{Lifetime, tests::draft},
    time::Timestamp,
};

const MIB: usize = 1 << 20;

fn two_accounts() -> (Budget, Budget) {
    let limits =
        BudgetLimits { requests_in_flight: 4096, connections: 20_000, readers: 1000, turns_at_once: 2, cores: 2 };
    let budgets = Budgets::new(&limits, &Metrics::default());
    (budgets.of(LogKey(1)), budgets.of(LogKey(2)))
}

fn take_all(budget: &Budget) -> Vec<Reservation> {
    std::iter::from_fn(|| budget.has_room(Resource::Events).then(|| budget.reserve(Resource::Events, MIB))).collect()
}

#[tokio::test]
async fn an_account_gets_half_of_what_others_leave_and_waits_in_order_for_more() {
    let (loud, quiet) = two_accounts();
    let mut held = take_all(&loud);
    assert_eq!((held.len(), take_all(&quiet).len()), (24, 12));

    let mut first = Box::pin(loud.turn_for(Resource::Events));
    let mut second = Box::pin(loud.turn_for(Resource::Events));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    assert!(loud.try_turn(Resource::Answers).is_some(), "another resource is not held up");
    held.pop();
    assert!(loud.try_turn(Resource::Events).is_none() && (&mut second).now_or_never().is_none());
    assert!(first.now_or_never().is_some() && second.now_or_never().is_some());
}

#[tokio::test]
async fn hooks_share_a_large_event_and_it_is_counted_until_the_last_lets_go() {
    let (budget, _) = two_accounts();
    let read = |id, size| {
        let mut event = draft(&"x".repeat(size)).render(id, &Lifetime::new(Timestamp(0), Duration::ZERO));
        budget.count_events([&mut event].into_iter());
        event
    };
    let mut events = vec![read(1, MIB), read(1, MIB), read(2, MIB), read(3, 10)];
    assert_eq!(events[0].body.as_ptr(), events[1].body.as_ptr());
    assert_eq!(budget.held(Resource::Events), events[1..].iter().map(|event| event.body.len()).sum::<usize>());
    events.truncate(1);
    assert_eq!(budget.held(Resource::Events), events[0].body.len());
    events.clear();
    assert_eq!(budget.held(Resource::Events), 0);
}

#[tokio::test]
async fn time_is_rationed_only_while_another_account_is_active() {
    let (loud, quiet) = two_accounts();
    loud.spend(Duration::from_secs(100));
    let turns = [(); 3].map(|()| loud.try_turn(Resource::Time));
    assert_eq!(turns.each_ref().map(Option::is_some), [true, true, false]);
    drop(turns);

    quiet.spend(Duration::ZERO);
    loud.spend(Duration::from_secs(100));
    assert!(loud.time_owed() > Duration::from_secs(190) && loud.try_turn(Resource::Time).is_none());
    assert!(quiet.try_turn(Resource::Time).is_some());
}

#[tokio::test]
async fn an_accounts_long_work_leaves_half_the_cores_to_others() {
    let (loud, quiet) = two_accounts();
    let (finish, finished) = std::sync::mpsc::channel();
    let mut first = Box::pin(loud.work(move || finished.recv().unwrap()));
    assert!((&mut first).now_or_never().is_none());
    assert_eq!(loud.state.long_work.available_permits(), 0);
    assert_eq!(quiet.work(|| 1).await.unwrap(), 1);

    drop(first);
    assert_eq!(loud.state.long_work.available_permits(), 0, "work that nobody awaits still runs");
    finish.send(()).unwrap();
    assert_eq!(loud.work(|| 2).await.unwrap(), 2);
}
