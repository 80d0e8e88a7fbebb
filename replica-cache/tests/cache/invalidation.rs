//! Invalidating and removing by hand.

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{Cache, Cause, Key, Reads, Selection, Tracking};

use crate::world::{Host, Reply, UNLIMITED, bobs, echo, key, reply, text};

type Sweep = fn(&Cache<Reply>, Selection<'_>) -> usize;
const SWEEPS: [Sweep; 2] = [Cache::invalidate, Cache::remove];

fn keys() -> [Key<'static>; 5] {
    [echo("a"), echo("b"), key("value"), bobs("value"), Key::new("bob", "bank", "echo", "a")]
}

/// Each selection, with which of `keys` it spares.
fn selections() -> [(Selection<'static>, [bool; 5]); 6] {
    [
        (Selection::Key(echo("a")), [false, true, true, true, true]),
        (Selection::Method(b"shop", b"echo"), [false, false, true, true, true]),
        (Selection::Receiver(b"shop"), [false, false, false, false, true]),
        (Selection::Receiver(b"sho"), [true; 5]),
        (Selection::Source(b"bob"), [true, true, true, false, false]),
        (Selection::All, [false; 5]),
    ]
}

#[test]
fn a_selection_drops_its_entries_and_no_others() {
    for sweep in SWEEPS {
        for (selection, spared) in selections() {
            let host = Host::new();
            host.warm(keys());

            let selected = sweep(&host.cache, selection);

            assert_eq!(keys().map(|key| host.holds(key)), spared, "{selection:?}");
            assert_eq!(selected, spared.iter().filter(|spared| !**spared).count());
        }
    }
}

#[test]
fn a_selected_execution_in_flight_answers_its_caller_and_is_not_stored() {
    for sweep in SWEEPS {
        for (selection, spared) in selections() {
            let stored = keys().map(|key| {
                let host = Host::new();
                let answer = host.while_executing(key, || _ = sweep(&host.cache, selection));
                assert_eq!(text(&answer), "slow");
                host.holds(key)
            });

            assert_eq!(stored, spared, "{selection:?}");
        }
    }
}

#[test]
fn a_read_just_after_invalidating_all_executes_and_is_cached_again() {
    let host = Host::new();
    host.warm([key("value")]);

    host.cache.invalidate(Selection::All);

    assert_eq!(host.outcome(key("value")), Miss(Cause::Invalidated));
    assert_eq!(host.outcome(key("value")), Hit);
}

#[test]
fn removing_a_deleted_canister_frees_its_entries_and_those_that_called_it() {
    let mut host = Host::new();
    host.warm([Key::new("alice", "bank", "via_value", "shop"), key("value")]);

    host.world.delete("shop");
    host.cache.remove(Selection::Receiver(b"shop"));

    assert_eq!((host.cache.stats().entries, host.cache.stats().bytes), (0, 0));
}

#[test]
fn an_execution_in_flight_that_read_a_removed_canister_is_not_stored() {
    let host = Host::new();
    let execute = |reads: &mut Reads| {
        reads.canister(b"bank");
        host.cache.remove(Selection::Receiver(b"bank"));
        reply("slow")
    };

    host.cache.get_or_execute(key("value"), &host.world, execute).unwrap();

    assert!(!host.holds(key("value")));
}

#[test]
fn signing_out_removes_private_entries_and_keeps_shared_ones() {
    let host = Host::at(Tracking::Full);
    host.warm([key("whoami"), key("value")]);

    host.cache.remove(Selection::Source(b"alice"));
    host.cache.remove(Selection::Source(b""));

    assert_eq!((host.holds(key("whoami")), host.holds(key("value"))), (false, true));
}

#[test]
fn any_callers_key_selects_a_shared_entry_stored_or_in_flight() {
    let host = Host::at(Tracking::Full);
    let remove = || host.cache.remove(Selection::Key(bobs("value")));
    host.warm([key("value")]);

    assert_eq!(remove(), 1);
    host.while_executing(key("value"), || _ = remove());

    assert!(!host.holds(key("value")));
}

#[test]
fn an_answer_built_on_a_sub_call_that_was_selected_in_flight_is_not_stored() {
    let (host, inner) = (Host::new(), Key::new("shop", "bank", "value", ""));
    let execute = |reads: &mut Reads| {
        reads.recorder().sub_call(Some(&host.cache), inner, &host.world, UNLIMITED, |_, _| {
            host.cache.invalidate(Selection::Method(b"bank", b"value"));
            reply("inner").map(|value| (value, 1))
        })?;
        reply("outer")
    };

    host.cache.get_or_execute(key("outer"), &host.world, execute).unwrap();

    assert!(!host.holds(key("outer")));
}

#[test]
fn a_shared_execution_in_flight_is_stored_when_another_key_is_removed() {
    let host = Host::at(Tracking::Full);

    host.while_executing(echo("a"), || _ = host.cache.remove(Selection::Key(echo("b"))));

    assert!(host.holds(echo("a")));
}
