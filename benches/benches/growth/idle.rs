//! What one step costs beside many canisters or modules that have no part in it.

use std::time::Duration;

use benches::client::{Connection, Request};
use benches::{Target, report, row};
use host_runtime::{Call, Install, Module, Principal, Replica};
use replica_server::Server;

const BUSY: Principal = Principal::from_slice(b"busy");
/// Fewer than the blocks between two checkpoints, each of which writes all canisters.
const MAX_UPDATES: u32 = 5_000;
const MAX_CPU: Duration = Duration::from_secs(5);

/// Of all threads of this process.
fn cpu() -> Duration {
    let stat = std::fs::read_to_string("/proc/self/stat").expect("Linux has it");
    let fields = stat.rsplit_once(") ").expect("it has a name").1.split(' ');
    let ticks = fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().expect("a number"));
    Duration::from_millis(10 * ticks.sum::<u64>())
}

/// Each number gives another module.
fn counter(step: usize) -> Install {
    let text = format!(
        r#"(module (import "ic0" "msg_reply" (func $reply)) (global $count (mut i64) (i64.const 0))
        (func (export "canister_update count")
            (global.set $count (i64.add (global.get $count) (i64.const {step}))) (call $reply)))"#
    );
    Install::new(&Module::new(text).expect("a valid module"))
}

/// The updates come one at a time, so each has a block of its own. The client's CPU counts too.
fn served_update(canisters: usize) -> Duration {
    let genesis = move |replica: &Replica| {
        let install = counter(1);
        (1..canisters).try_for_each(|_| replica.install(&install).map(drop))?;
        replica.install(&install.id(BUSY))?;
        Ok(())
    };
    let server = Server::builder().listen(([127, 0, 0, 1], 0).into()).genesis(genesis);
    let server =
        server.replica(Replica::builder().memory_limit(8 << 30)).start().expect("it starts");
    let mut connection = Connection::new(server.address());
    let mut update = || connection.ask(&Request::update(&Call::new(BUSY, "count")).to_http(""));
    update();

    let (before, mut updates) = (cpu(), 0);
    while updates < MAX_UPDATES && cpu() - before < MAX_CPU {
        (0..10).for_each(|_| assert_eq!(update().status, 202));
        updates += 10;
    }
    (cpu() - before) / updates
}

pub fn canisters() {
    let [few, many] = [1_000, 100_000].map(served_update);
    let measure = "CPU for a served update, with 100,000 idle canisters against 1,000";
    row(measure, many.div_duration_f64(few), Target::AtMost(2.0));
    report(measure, format!("{many:.2?} / {few:.2?}"));
}

pub fn modules() {
    let (replica, before) = (Replica::new(), cpu());
    let [half, all] = [0..3_000, 3_000..6_000].map(|numbers| {
        numbers.for_each(|number| _ = replica.install(&counter(number)).expect("it installs"));
        cpu() - before
    });
    let measure = "CPU for installing 6,000 distinct modules against 3,000";
    // Linear is 2, and the rest is for noise.
    row(measure, all.div_duration_f64(half), Target::AtMost(2.2));
    report(measure, format!("{all:.1?} / {half:.1?}"));
}
