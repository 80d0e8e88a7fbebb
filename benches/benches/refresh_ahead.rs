//! How long hot queries take just after a block, with refresh ahead and without.

use std::thread::sleep;
use std::time::{Duration, Instant};

use benches::canisters::{self, BLOCK, user};
use benches::{Target, report, row};
use host_runtime::{Call, Principal, RefreshAhead, Replica, ReplicaBuilder};

const BLOCKS: usize = 300;
const HOT_USERS: usize = 20;

struct Contender {
    replica: Replica,
    ledger: Principal,
    hot: Vec<Call<'static>>,
    latencies: Vec<Duration>,
}

impl Contender {
    /// The canisters of `replica demo`, and for its most active users the queries that a block drops.
    fn new(builder: ReplicaBuilder) -> Self {
        let replica = builder.build();
        let ledger = replica.install(&canisters::ledger(1_000)).expect("it installs");
        let event = canisters::event(&replica, "event");
        let queries_of = |user| {
            let [started, status] =
                ["event_started", "status"].map(|method| Call::new(event, method).caller(user));
            [canisters::balance_of(ledger, user), started, status]
        };
        let hot: Vec<_> = (0..HOT_USERS).map(user).flat_map(queries_of).collect();
        for call in &hot {
            replica.query(call).expect("no fault");
        }
        Self { replica, ledger, hot, latencies: Vec::new() }
    }

    fn block(&mut self, gap: Duration) {
        self.replica.advance(BLOCK).expect("it is not yet 2554");
        canisters::transfer(&self.replica, self.ledger, user(0), user(1));
        sleep(gap);
        for call in &self.hot {
            let start = Instant::now();
            assert!(self.replica.query(call).expect("no fault").reply().is_ok());
            self.latencies.push(start.elapsed());
        }
    }

    fn p99(mut self) -> Duration {
        self.latencies.sort();
        self.latencies[self.latencies.len() * 99 / 100]
    }
}

fn p99_without_and_with(gap: Duration) -> [Duration; 2] {
    let refreshing = Replica::builder().refresh_ahead(RefreshAhead::new(60 * BLOCK));
    let mut contenders = [Replica::builder(), refreshing].map(Contender::new);
    for _ in 0..BLOCKS {
        contenders.iter_mut().for_each(|contender| contender.block(gap));
    }
    contenders.map(Contender::p99)
}

fn main() {
    let [without, with] = p99_without_and_with(Duration::from_millis(5));
    let measure = format!(
        "p99 of hot keys 5 ms after a block, without refresh ahead against with ({without:.1?} / {with:.1?})"
    );
    row(&measure, without.div_duration_f64(with), Target::AtLeast(5.0));

    let [without, with] = p99_without_and_with(Duration::ZERO);
    report(
        "The same, asking at the very moment of the block",
        format!("{without:.1?} / {with:.1?}"),
    );
}
