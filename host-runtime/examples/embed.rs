//! Runs an ic-cdk canister in your own process, and shows which of its queries outlive a block.

use std::time::Duration;

use host_runtime::{Call, Install, Module, Replica};

fn main() -> Result<(), host_runtime::Error> {
    let replica = Replica::new();
    let module = Module::new(test_canisters::wasm("event"))?;
    let start = replica.time().0 + 60_000_000_000;
    let event = replica.install(&Install::new(&module).candid((start,))?)?;

    for block in 1..=2 {
        for method in ["title", "event_started"] {
            let answer = replica.query(&Call::new(event, method))?;
            println!("block {block}: {method}: {:?}", answer.outcome());
        }
        replica.advance(Duration::from_secs(1))?;
    }
    Ok(())
}
