//! Subscriptions.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use futures_lite::future::block_on;
use replica_cache::{Key, Options, Policy, Scope, Selection, Tracking, Watch};

use crate::world::{Fault, Host, Reply, Tally, key, reply, settings, text};

fn news(watch: &mut Watch<Reply>) -> Option<String> {
    watch.try_recv().map(|answer| text(&answer).to_owned())
}

/// A watch whose first answer has been taken.
fn watching(host: &Host, method: &str) -> Watch<Reply> {
    let mut watch = host.cache.watch(key(method));
    host.refresh();
    assert!(news(&mut watch).is_some());
    watch
}

#[test]
fn a_watch_yields_when_the_bytes_change_and_only_then() {
    for level in Tracking::LEVELS {
        let mut host = Host::at(*level);
        let mut watch = watching(&host, "value");

        host.world.touch("shop");
        assert_eq!((host.refresh(), news(&mut watch)), (1, None));

        host.world.update("shop");
        assert_eq!((host.refresh(), news(&mut watch)), (1, Some("1".into())));
        assert_eq!(news(&mut watch), None);
    }
}

#[test]
fn a_watch_executes_nothing_while_its_reads_hold_even_if_its_entry_is_evicted() {
    let mut host = Host::at(Tracking::Full);
    let mut watch = watching(&host, "is_open");
    host.cache.resize(0);

    host.world.pass(99);
    assert_eq!(host.refresh(), 0);

    host.world.pass(1);
    assert_eq!((host.refresh(), news(&mut watch)), (1, Some("true".into())));
}

#[test]
fn a_slow_subscriber_gets_the_latest_answer_and_holds_nobody_up() {
    let mut host = Host::new();
    let [mut slow, mut quick] = [(); 2].map(|()| watching(&host, "value"));

    for value in 1..=50 {
        host.world.update("shop");
        assert_eq!((host.refresh(), news(&mut quick)), (1, Some(value.to_string())));
    }

    assert_eq!((news(&mut slow), news(&mut slow)), (Some("50".into()), None));
}

#[test]
fn a_change_that_is_undone_before_the_subscriber_looks_is_no_news() {
    let mut host = Host::new();
    let mut watch = watching(&host, "balance");

    for balance in [5, 0] {
        host.world.set_balance("shop", balance);
        host.refresh();
    }

    assert_eq!(news(&mut watch), None);
}

#[test]
fn a_watch_does_not_go_back_to_a_view_below_the_head() {
    let mut host = Host::new();
    let mut watch = watching(&host, "balance");
    host.world.set_balance("shop", 5);
    let older = host.world.clone();
    host.world.set_balance("shop", 0);

    host.cache.set_head(host.world.height);
    host.refresh();
    host.cache.catch_up(&older, |key, reads| older.execute(&host.cache, key, reads));

    assert_eq!(news(&mut watch), None);
}

#[test]
fn a_new_watch_and_an_invalidated_one_call_the_worker() {
    let wakes = Arc::new(Tally::default());
    let on_work = wakes.clone();
    let host = Host::with(settings().on_work(move || on_work.add()));
    let mut watch = watching(&host, "value");
    assert_eq!(wakes.get(), 1);

    host.cache.invalidate(Selection::Source(b"bob"));
    host.cache.invalidate(Selection::Source(b"alice"));
    host.cache.catch_up(&host.world, |_, _| reply("new"));

    assert_eq!((wakes.get(), news(&mut watch)), (2, Some("new".into())));
}

#[test]
fn a_watch_whose_execution_failed_tries_again_in_the_next_pass() {
    let mut host = Host::new();
    let mut watch = watching(&host, "value");
    host.world.update("shop");

    host.cache.catch_up(&host.world, |_, _| Err(Fault));
    assert_eq!(news(&mut watch), None);

    assert_eq!((host.refresh(), news(&mut watch)), (1, Some("1".into())));
}

#[test]
fn a_dropped_watch_executes_nothing() {
    let mut host = Host::new();
    drop(watching(&host, "value"));

    host.world.update("shop");

    assert_eq!(host.refresh(), 0);
}

#[test]
fn threads_and_tasks_get_the_last_answer_and_then_learn_that_the_cache_is_gone() {
    let host = Host::new();
    let [mut first, mut second] = [(); 2].map(|()| host.cache.watch(key("value")));
    let thread = thread::spawn(move || [(); 2].map(|()| first.recv_timeout(Duration::MAX)));
    let task = async move { [second.recv().await, second.recv().await] };
    let task = thread::spawn(|| block_on(task));

    host.refresh();
    drop(host);

    for subscriber in [thread, task] {
        let [last, end] = subscriber.join().unwrap();
        assert_eq!((text(&last.unwrap()), end.is_none()), ("0", true));
    }
}

#[test]
fn a_wait_with_no_news_times_out() {
    let host = Host::new();

    assert!(watching(&host, "value").recv_timeout(Duration::from_millis(1)).is_none());
}

#[test]
fn a_cancelled_wait_leaves_no_waker_behind() {
    let host = Host::new();
    let mut watch = watching(&host, "value");
    let wakes = Arc::new(Tally::default());

    for _ in 0..3 {
        let waker = Waker::from(wakes.clone());
        assert!(pin!(watch.recv()).poll(&mut Context::from_waker(&waker)).is_pending());
    }

    assert_eq!(Arc::strong_count(&wakes), 1);
}

#[test]
fn invalidating_a_canister_reaches_the_watches_that_called_it() {
    let host = Host::new();
    let mut watch = host.cache.watch(Key::new("alice", "shop", "via_value", "bank"));
    host.refresh();
    assert_eq!(news(&mut watch), Some("0".into()));

    host.cache.invalidate(Selection::Receiver(b"bank"));
    host.cache.catch_up(&host.world, |_, _| reply("new"));

    assert_eq!(news(&mut watch), Some("new".into()));
}

#[test]
fn each_of_many_watches_gets_its_answer() {
    let host = Host::new();
    let mut watches = [(); 20].map(|()| host.cache.watch(key("value")));

    host.refresh();

    assert!(watches.iter_mut().all(|watch| news(watch).is_some()));
}

#[test]
fn a_read_watch_is_due_only_when_its_reads_fail_or_it_is_invalidated() {
    let mut host = Host::new();
    let watch = host.cache.watch_reads(key("value"));
    assert!(watch.is_due(&host.world));
    assert_eq!(host.refresh(), 0, "the worker leaves it to its subscriber");
    watch.record(&host.ask(key("value")));

    host.world.update("bank");
    host.cache.resize(0);
    host.cache.invalidate(Selection::Receiver(b"bank"));
    assert!(!watch.is_due(&host.world));

    host.cache.remove(Selection::Key(key("value")));
    assert!(watch.is_due(&host.world) && watch.is_due(&host.world));
    watch.record(&host.ask(key("value")));
    assert!(!watch.is_due(&host.world));
    host.world.update("shop");
    assert!(watch.is_due(&host.world));
}

fn marked_news(watch: &mut Watch<Reply>) -> Option<(String, bool)> {
    watch.try_recv().map(|answer| (text(&answer).to_owned(), answer.outlived_update()))
}

#[test]
fn a_watch_says_once_that_its_answer_rests_on_tags_and_once_that_it_no_longer_does() {
    for key in [key("declared"), Key::new("alice", "bank", "via_declared", "shop")] {
        let mut host = Host::new();
        let mut watch = host.cache.watch(key);
        let mut after = |change: fn(&mut Host)| {
            change(&mut host);
            (host.refresh(), marked_news(&mut watch))
        };

        assert_eq!(after(|_| {}), (1, Some(("0".into(), false))));
        assert_eq!(after(|host| host.world.touch("shop")), (0, Some(("0".into(), true))));
        assert_eq!(after(|host| host.world.touch("shop")), (0, None));
        assert_eq!(after(|host| host.world.bump("value")), (1, Some(("0".into(), false))));
    }
}

#[test]
fn a_watch_drops_an_answer_that_wrong_tags_kept_when_its_entry_goes() {
    let ends: [fn(&Host); 5] = [
        |host| _ = host.cache.invalidate(Selection::Key(key("declared"))),
        |host| _ = host.cache.remove(Selection::Method(b"shop", b"declared")),
        |host| _ = host.cache.remove(Selection::Receiver(b"shop")),
        |host| drop(host.ask_with(key("declared"), Options::new().force())),
        |host| host.cache.set_policy(Scope::All, Policy::no_cache()),
    ];
    for (index, end) in ends.into_iter().enumerate() {
        for level in [Tracking::Environment, Tracking::Full] {
            let mut host = Host::at(level);
            let mut watch = watching(&host, "declared");
            host.world.update("shop");
            host.refresh();
            assert_eq!(marked_news(&mut watch), Some(("0".into(), true)));

            end(&host);
            host.refresh();

            assert_eq!(marked_news(&mut watch), Some(("1".into(), false)), "{index} at {level}");
        }
    }
}

#[test]
fn a_read_watch_is_due_when_its_answer_first_rests_on_tags() {
    let mut host = Host::new();
    let watch = host.cache.watch_reads(key("declared"));
    watch.record(&host.ask(key("declared")));

    host.world.touch("shop");
    assert!(watch.is_due(&host.world));

    watch.record(&host.ask(key("declared")));
    host.world.touch("shop");
    assert!(!watch.is_due(&host.world));
}
