//! A small host for the tests: canisters that hold one number, and queries that read it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use replica_cache::{
    Answer, Cache, CacheBuilder, CanisterState, Cost, Cycles, Key, Options, Outcome, OverBudget,
    Reads, Time, Tracking, Version, View,
};

/// A reply, or a reject that every retry would repeat.
pub type Reply = Result<String, String>;

/// A failure that may pass on a retry.
#[derive(Debug, PartialEq)]
pub struct Fault;

impl From<OverBudget> for Fault {
    fn from(_: OverBudget) -> Self {
        Self
    }
}

pub const UNLIMITED: Cost = Cost::new(u64::MAX, u32::MAX);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const OPENING: Time = Time::from_secs(100);

#[derive(Clone, Copy, Default)]
pub struct Canister {
    pub value: u64,
    pub version: u64,
    pub setup: u64,
    pub balance: u128,
}

#[derive(Clone, Default)]
pub struct World {
    pub time: Time,
    pub height: u64,
    canisters: BTreeMap<Vec<u8>, Canister>,
    tags: BTreeMap<Vec<u8>, u64>,
}

impl World {
    pub fn new() -> Self {
        let mut world = Self::default();
        world.install("shop");
        world.install("bank");
        world
    }

    /// Installs or upgrades.
    pub fn install(&mut self, id: &str) {
        self.height += 1;
        let canister = self.canisters.entry(id.into()).or_default();
        (canister.version, canister.setup) = (self.height, self.height);
    }

    pub fn delete(&mut self, id: &str) {
        self.height += 1;
        self.canisters.remove(id.as_bytes());
    }

    /// An update that adds one to the canister's value.
    pub fn update(&mut self, id: &str) {
        self.change(id, |canister, height| {
            (canister.value, canister.version) = (canister.value + 1, height);
        });
    }

    /// An update that leaves the canister's value alone.
    pub fn touch(&mut self, id: &str) {
        self.change(id, |canister, height| canister.version = height);
    }

    pub fn set_balance(&mut self, id: &str, balance: u128) {
        self.change(id, |canister, _| canister.balance = balance);
    }

    fn change(&mut self, id: &str, change: impl FnOnce(&mut Canister, u64)) {
        self.height += 1;
        if let Some(canister) = self.canisters.get_mut(id.as_bytes()) {
            change(canister, self.height);
        }
    }

    pub fn bump(&mut self, tag: &str) {
        self.height += 1;
        self.tags.insert(tag.into(), self.height);
    }

    pub fn set_time(&mut self, time: Time) {
        self.height += 1;
        self.time = time;
    }

    pub fn pass(&mut self, seconds: u64) {
        self.set_time(Time(self.time.0 + Time::from_secs(seconds).0));
    }

    /// Executes a query. A method `via_m` calls `m` of each canister named in its payload.
    pub fn execute(
        &self,
        cache: &Cache<Reply>,
        key: Key<'_>,
        reads: &mut Reads<'_>,
    ) -> Result<Reply, Fault> {
        let value = self.canisters.get(key.receiver()).ok_or(Fault)?.value;
        reads.charge(10);
        let method = str::from_utf8(key.method()).unwrap();
        Ok(Ok(match method {
            "value" => value.to_string(),
            "echo" => String::from_utf8_lossy(key.payload()).into_owned(),
            "clock" => reads.time().0.to_string(),
            "minute" => reads.time_rounded(MINUTE).0.to_string(),
            "is_open" => (!reads.time_is_before(OPENING)).to_string(),
            "balance" => reads.balance().0.to_string(),
            "is_rich" => {
                let side = |now: Cycles| match now.0 < 1_000 {
                    true => Cycles(0)..=Cycles(999),
                    false => Cycles(1_000)..=Cycles(u128::MAX),
                };
                (reads.balance_within(side).0 >= 1_000).to_string()
            }
            "whoami" => String::from_utf8_lossy(reads.source()).into_owned(),
            "profile" if key.payload().is_empty() => format!("{:?} {value}", reads.source()),
            "profile" => format!("{:?} {value}", key.payload()),
            "feed" => format!("{:?}", reads.tag(b"feed")),
            "declared" => {
                reads.tag(b"value");
                reads.trust_tags();
                value.to_string()
            }
            "faults_if_odd" if value % 2 == 1 => return Err(Fault),
            "rejects_if_odd" if value % 2 == 1 => return Ok(Err("odd".into())),
            "faults_if_odd" | "rejects_if_odd" => value.to_string(),
            _ => match method.strip_prefix("via_") {
                Some(method) => self.call_each(cache, key, method, reads),
                None => return Ok(Err("no such method".into())),
            },
        }))
    }

    fn call_each(
        &self,
        cache: &Cache<Reply>,
        key: Key<'_>,
        method: &str,
        reads: &mut Reads<'_>,
    ) -> String {
        let replies = key.payload().split(|byte| *byte == b',').map(|callee| {
            let call = Key::new(key.receiver(), callee, method, "");
            let execute = |reads: &mut Reads, _| Ok((self.execute(cache, call, reads)?, 10));
            match reads.recorder().sub_call(Some(cache), call, self, UNLIMITED, execute) {
                Ok(answer) => Reply::clone(&answer).unwrap_or_else(|reject| reject),
                Err(Fault) => "fault".into(),
            }
        });
        replies.collect::<Vec<_>>().join(",")
    }

    pub fn query(
        &self,
        cache: &Cache<Reply>,
        key: Key<'_>,
        options: &Options,
    ) -> Result<Answer<Reply>, Fault> {
        cache.get_or_execute_with(key, self, options, |reads| self.execute(cache, key, reads))
    }
}

impl View for World {
    fn time(&self) -> Time {
        self.time
    }

    fn canister(&self, id: &[u8]) -> Option<CanisterState> {
        self.canisters.get(id).map(|canister| {
            CanisterState::new(canister.version.into())
                .with_setup(canister.setup.into())
                .with_balance(Cycles(canister.balance))
        })
    }

    fn tag(&self, name: &[u8]) -> Option<Version> {
        self.tags.get(name).copied().map(Version::from)
    }

    fn height(&self) -> u64 {
        self.height
    }
}

/// Alice's call to the shop.
pub fn key(method: &str) -> Key<'_> {
    Key::new("alice", "shop", method, "")
}

pub fn bobs(method: &str) -> Key<'_> {
    Key::new("bob", "shop", method, "")
}

pub fn echo(payload: &str) -> Key<'_> {
    Key::new("alice", "shop", "echo", payload)
}

pub fn settings() -> CacheBuilder {
    CacheBuilder::new(1 << 20)
}

pub fn text(answer: &Answer<Reply>) -> &str {
    answer.as_deref().expect("a reply")
}

pub fn reply(text: &str) -> Result<Reply, Fault> {
    Ok(Ok(text.into()))
}

/// A world with a cache in front of it.
pub struct Host {
    pub world: World,
    pub cache: Cache<Reply>,
}

impl Host {
    pub fn new() -> Self {
        Self::with(settings())
    }

    pub fn at(level: Tracking) -> Self {
        Self::with(settings().tracking(level))
    }

    pub fn with(settings: CacheBuilder) -> Self {
        Self { world: World::new(), cache: settings.build() }
    }

    pub fn try_ask(&self, key: Key<'_>, options: Options) -> Result<Answer<Reply>, Fault> {
        self.world.query(&self.cache, key, &options)
    }

    pub fn ask_with(&self, key: Key<'_>, options: Options) -> Answer<Reply> {
        self.try_ask(key, options).unwrap()
    }

    pub fn ask(&self, key: Key<'_>) -> Answer<Reply> {
        self.ask_with(key, Options::new())
    }

    pub fn outcome(&self, key: Key<'_>) -> Outcome {
        self.ask(key).outcome()
    }

    pub fn warm<const N: usize>(&self, keys: [Key<'_>; N]) {
        for key in keys {
            self.ask(key);
        }
    }

    /// Whether a call would hit, without making one.
    pub fn holds(&self, key: Key<'_>) -> bool {
        self.cache.peek(key, &self.world, &Options::new()).is_some_and(|it| it.outcome().is_hit())
    }

    /// Executes `key` for a reply of "slow", and runs `meanwhile` while that is in flight.
    pub fn while_executing(&self, key: Key<'_>, meanwhile: impl FnOnce()) -> Answer<Reply> {
        let execute = |_: &mut Reads| {
            meanwhile();
            reply("slow")
        };
        self.cache.get_or_execute(key, &self.world, execute).unwrap()
    }

    /// Does a worker's job after a block. Returns how many queries that executed.
    pub fn refresh(&self) -> usize {
        let mut executions = 0;
        self.cache.refresh(&self.world, |key, reads| {
            executions += 1;
            self.world.execute(&self.cache, key, reads)
        });
        executions
    }
}

/// Counts events on any thread, and the wakes of a waker made from it.
#[derive(Default)]
pub struct Tally(AtomicUsize);

impl Tally {
    pub fn add(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl std::task::Wake for Tally {
    fn wake(self: std::sync::Arc<Self>) {
        self.add();
    }
}
