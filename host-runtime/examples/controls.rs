//! One example for each of the cache's controls. `docs/embedder/controls.md` explains them.

use std::time::Duration;

use host_runtime::{
    Call, Cause, DeclaredTags, Install, Module, Options, Outcome, Policy, Principal, RefreshAhead,
    Replica, ReplicaBuilder, Scope, Selection,
};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const MINUTE: Duration = Duration::from_secs(60);

fn store_module() -> Result<Install> {
    Ok(Install::new(&Module::new(test_canisters::wasm("store"))?))
}

/// A replica with a key-value store, the store's id, and its query `len`.
fn with_store(builder: ReplicaBuilder) -> Result<(Replica, Principal, Call<'static>)> {
    let replica = builder.build();
    let store = replica.install(&store_module()?)?;
    Ok((replica, store, Call::new(store, "len")))
}

fn put(replica: &Replica, store: Principal, key: &str) -> Result {
    replica.update(&Call::new(store, "put").candid((key, b"value".as_slice()))?)?;
    Ok(())
}

fn single_flight() -> Result {
    let (replica, _, len) = with_store(Replica::builder())?;
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| replica.query(&len));
        }
    });
    assert_eq!(replica.stats().misses, 1);
    Ok(())
}

fn policies() -> Result {
    let (replica, store, len) = with_store(Replica::builder())?;
    let policy = Policy::exact().stale_while_revalidate(MINUTE);
    replica.set_policy(Scope::Method(store.as_slice(), b"len"), policy);
    replica.query(&len)?;
    put(&replica, store, "a")?;

    assert!(matches!(replica.query(&len)?.outcome(), Outcome::Stale { .. }));
    replica.catch_up();
    assert_eq!(replica.query(&len)?.decode::<u64>()?, 1);
    Ok(())
}

fn force_bypass_peek() -> Result {
    let (replica, _, len) = with_store(Replica::builder())?;
    replica.query(&len.clone().options(Options::new().bypass()))?;
    assert!(replica.peek(&len).is_none());

    replica.query(&len.clone().options(Options::new().force()))?;
    assert!(replica.peek(&len).is_some());
    Ok(())
}

fn tags() -> Result {
    let (replica, _, len) = with_store(Replica::builder())?;
    let len = len.tag("price list");
    replica.query(&len)?;

    replica.bump_tag("price list");
    assert_eq!(replica.query(&len)?.outcome(), Outcome::Miss(Cause::Tag));
    Ok(())
}

fn invalidate_remove() -> Result {
    let (replica, store, len) = with_store(Replica::builder())?;
    replica.query(&len)?;

    replica.invalidate(Selection::Key(len.key()));
    assert_eq!(replica.query(&len)?.outcome(), Outcome::Miss(Cause::Invalidated));
    replica.remove(Selection::Receiver(store.as_slice()));
    assert_eq!(replica.stats().entries, 0);
    Ok(())
}

fn idle_expiry() -> Result {
    let (replica, _, len) = with_store(Replica::builder().idle_expiry(MINUTE))?;
    replica.query(&len)?;

    replica.advance(2 * MINUTE)?;
    assert_eq!(replica.stats().entries, 0);
    Ok(())
}

fn entry_limit() -> Result {
    let (replica, _, len) = with_store(Replica::builder().entry_limit(4))?;
    assert_eq!(replica.query(&len)?.decode::<u64>()?, 0);
    assert_eq!((replica.stats().entries, replica.stats().too_large), (0, 1));
    Ok(())
}

fn prefetch() -> Result {
    let (replica, _, len) = with_store(Replica::builder())?;
    replica.prefetch(&len);
    replica.catch_up();
    assert_eq!(replica.query(&len)?.outcome(), Outcome::Hit);
    Ok(())
}

fn refresh_ahead() -> Result {
    let builder = Replica::builder().refresh_ahead(RefreshAhead::new(MINUTE));
    let (replica, store, len) = with_store(builder)?;
    replica.query(&len)?;

    put(&replica, store, "a")?;
    replica.catch_up();
    assert_eq!(replica.query(&len)?.outcome(), Outcome::Hit);
    Ok(())
}

fn watch() -> Result {
    let (replica, store, len) = with_store(Replica::builder())?;
    let mut watch = replica.watch(&len);
    assert_eq!(watch.recv_timeout(MINUTE).ok_or("no answer")?.decode::<u64>()?, 0);

    put(&replica, store, "a")?;
    assert_eq!(watch.recv_timeout(MINUTE).ok_or("no answer")?.decode::<u64>()?, 1);
    Ok(())
}

fn optimistic_preview() -> Result {
    let (replica, store, len) = with_store(Replica::builder())?;
    let preview = replica.fork();
    put(&preview, store, "a")?;

    assert_eq!(preview.query(&len)?.decode::<u64>()?, 1);
    assert_eq!(replica.query(&len)?.decode::<u64>()?, 0);
    Ok(())
}

fn warm_start() -> Result {
    let folder = tempfile::tempdir()?;
    let (replica, _, len) = with_store(Replica::builder())?;
    replica.query(&len)?;
    replica.save_cache(folder.path().join("cache"))?;

    let (restarted, _, len) = with_store(Replica::builder())?;
    restarted.load_cache(folder.path().join("cache"))?;
    assert_eq!(restarted.query(&len)?.outcome(), Outcome::Hit);
    Ok(())
}

fn declared_tags() -> Result {
    let tags = DeclaredTags::from_toml(
        r#"
        version = 2
        queries.get.provides = ["key:{arg.0}"]
        updates.put.invalidates = ["key:{arg.0}"]
        "#,
    )?;
    let replica = Replica::new();
    let store = replica.install(&store_module()?.tags(tags))?;
    let get_a = Call::new(store, "get").candid(("a",))?;
    replica.query(&get_a)?;

    put(&replica, store, "b")?;
    let answer = replica.query(&get_a)?;
    assert!(answer.outcome().is_hit() && answer.outlived_update());
    Ok(())
}

/// Runs them all.
pub fn main() -> Result {
    let examples = [
        single_flight,
        policies,
        force_bypass_peek,
        tags,
        invalidate_remove,
        idle_expiry,
        entry_limit,
        prefetch,
        refresh_ahead,
        watch,
        optimistic_preview,
        warm_start,
        declared_tags,
    ];
    examples.iter().try_for_each(|example| example())?;
    println!("All {} examples held.", examples.len());
    Ok(())
}
