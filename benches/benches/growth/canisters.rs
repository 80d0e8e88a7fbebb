//! Many small canisters, asked in turn, which is the worst order for the pool of instances.

use benches::canisters::{BLOCK, fill, install};
use benches::{mean, report, resident};
use host_runtime::{Call, Options, Replica};

use crate::mebibytes;

const CALLS: usize = 50_000;

pub fn measure(count: usize) {
    let (replica, store) = (Replica::new(), install("store"));
    let mut stores = vec![replica.install(&store).expect("it compiles")];
    let install = mean(1..count, |_| stores.push(replica.install(&store).expect("it installs")));
    for store in &stores {
        fill(&replica, *store, 256, 256);
    }

    let calls = |method, arg: Vec<u8>, options| -> Vec<_> {
        let call = |store: &_| Call::new(*store, method).arg(arg.clone()).options(options);
        stores.iter().map(call).collect()
    };
    let get = candid::encode_one("key-00000007").expect("it encodes");
    let [miss, hit] = [Options::new().force(), Options::new()].map(|options| {
        mean(calls("get", get.clone(), options).iter().cycle().take(CALLS), |call| {
            assert!(replica.query(call).expect("no fault").reply().is_ok());
        })
    });
    let put = candid::encode_args(("key-00000007", vec![1_u8; 256])).expect("it encodes");
    let update = mean(calls("put", put, Options::new()).iter().cycle().take(CALLS), |call| {
        assert!(replica.update(call).expect("no fault").reply().is_ok());
    });
    let block = mean(0..1_000, |_| replica.advance(BLOCK).expect("it is not yet 2554"));
    report(
        &format!("{count} canisters"),
        format!(
            "hit {hit:.0?}; miss {miss:.1?}; update {update:.1?}; install {install:.0?}; \
             empty block {block:.1?}; {} resident",
            mebibytes(resident::bytes()),
        ),
    );
}
