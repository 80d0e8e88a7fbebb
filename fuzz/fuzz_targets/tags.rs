//! A declaration of tags is refused by name, or makes its tags from any argument.

#![no_main]

use host_runtime::{Call, DeclaredTags, Error, Install};
use libfuzzer_sys::fuzz_target;
use replica_fuzz::{BOARD, parts, small_replica};

fuzz_target!(|input: &[u8]| {
    let [toml, arg] = parts(input);
    let replica = small_replica().build();
    let installed = DeclaredTags::from_toml(&String::from_utf8_lossy(toml))
        .and_then(|tags| replica.install(&Install::new(&BOARD).arg(arg).tags(tags)));
    let id = match installed {
        Err(Error::InvalidTags(_)) => return,
        installed => installed.unwrap(),
    };

    // The answers are not compared, since the declaration may be a false promise.
    let score = Call::new(id, "score").arg(arg);
    replica.query(&score).unwrap();
    replica.update(&Call::new(id, "add").arg(arg)).unwrap();
    replica.query(&score).unwrap();
});
