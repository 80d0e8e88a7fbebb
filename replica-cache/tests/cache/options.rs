//! Force, bypass, get and peek.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cause, Options, Reads, Tracking};

use crate::world::{Host, MINUTE, echo, key, reply, settings, text};

#[test]
fn force_executes_and_replaces_the_entry() {
    let host = Host::new();
    host.warm([key("value")]);

    let force = Options::new().force();
    let forced =
        host.cache.get_or_execute_with(key("value"), &host.world, &force, |_| reply("new"));

    assert_eq!(forced.unwrap().outcome(), Miss(Cause::Forced));
    assert_eq!(text(&host.ask(key("value"))), "new");
}

#[test]
fn force_replaces_a_shared_entry_with_a_private_one_and_back() {
    let host = Host::at(Tracking::Full);
    let force = Options::new().force();

    for (private, expected) in [(false, "first"), (true, "second"), (false, "third")] {
        let execute = |reads: &mut Reads| {
            if private {
                reads.source();
            }
            reply(expected)
        };
        host.cache.get_or_execute_with(key("value"), &host.world, &force, execute).unwrap();

        assert_eq!(text(&host.ask(key("value"))), expected);
        assert_eq!(host.cache.stats().entries, 1);
    }
}

#[test]
fn an_execution_that_began_earlier_does_not_displace_a_forced_one() {
    let host = Host::new();

    host.while_executing(key("value"), || {
        drop(host.ask_with(key("value"), Options::new().force()))
    });

    assert_eq!(text(&host.ask(key("value"))), "0");
}

#[test]
fn bypass_neither_reads_nor_writes_the_cache() {
    let host = Host::new();
    host.warm([key("value")]);
    let bypass = |key| {
        let options = Options::new().bypass();
        host.cache.get_or_execute_with(key, &host.world, &options, |_| reply("aside")).unwrap()
    };

    assert_eq!(text(&bypass(key("value"))), "aside");
    assert_eq!(bypass(key("clock")).outcome(), Miss(Cause::Bypass));

    assert_eq!(text(&host.ask(key("value"))), "0");
    assert_eq!(host.cache.stats().entries, 1);
}

#[test]
fn get_finds_only_an_entry_that_holds_and_counts_only_hits() {
    let long = "x".repeat(5_000);
    for key in [echo("short"), echo(&long)] {
        let mut host = Host::new();
        let get = |host: &Host, options| host.cache.get(key, &host.world, &options);
        assert!(get(&host, Options::new()).is_none());
        host.warm([key]);

        let answer = get(&host, Options::new()).unwrap();
        assert_eq!((answer.outcome(), text(&answer).as_bytes()), (Hit, key.payload()));
        assert!(get(&host, Options::new().force()).is_none());
        assert!(get(&host, Options::new().bypass()).is_none());
        host.world.update("shop");
        assert!(get(&host, Options::new()).is_none());

        assert_eq!((host.cache.stats().hits, host.cache.stats().misses), (1, 1));
    }
}

#[test]
fn peek_finds_only_an_entry_that_holds_and_counts_nothing() {
    let mut host = Host::new();
    let peek = |host: &Host| host.cache.peek(key("value"), &host.world, &Options::new());
    assert!(peek(&host).is_none());
    host.warm([key("value")]);
    let before = host.cache.stats();

    assert_eq!(peek(&host).unwrap().outcome(), Hit);
    host.world.update("shop");
    assert!(peek(&host).is_none());

    assert_eq!(host.cache.stats(), before);
}

#[test]
fn peek_saves_an_entry_neither_from_eviction_nor_from_idle_expiry() {
    let mut host = Host::with(settings().idle_expiry(MINUTE));
    host.warm([echo("a"), echo("b")]);
    host.cache.resize(host.cache.stats().bytes);

    assert!(host.holds(echo("a")));
    host.warm([echo("c")]);
    assert!(!host.holds(echo("a")));

    host.world.pass(61);
    assert!(host.holds(echo("b")));
    host.cache.expire_idle(host.world.time);
    assert!(!host.holds(echo("b")));
}

#[test]
fn peek_and_prefetch_do_not_wait_for_an_execution_in_flight() {
    let host = Host::with(settings().lease(std::time::Duration::MAX));
    let other_thread = || !host.holds(key("value")) && host.cache.prefetch(key("value"));

    host.while_executing(key("value"), || {
        assert!(std::thread::scope(|scope| scope.spawn(other_thread).join().unwrap()));
    });
}
