//! A `.did` file, Candid text and a reply are each refused or used.

#![no_main]

use candid::Principal;
use libfuzzer_sys::fuzz_target;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use replica_fuzz::parts;
use replica_trace::interface::{Interface, all_same, parse_values};

fuzz_target!(|input: &[u8]| {
    let [did, text, reply] = parts(input);
    let interface = Interface::parse(&String::from_utf8_lossy(did)).unwrap_or_default();
    let written = parse_values(&String::from_utf8_lossy(text), |_| Ok(Principal::anonymous())).ok();

    for signature in [interface.untyped(), interface.init(), interface.arguments("echo")] {
        let seeded =
            signature.arbitrary(&mut ChaCha8Rng::seed_from_u64(0), Principal::anonymous(), 4);
        let encoded = written.clone().and_then(|values| signature.encode(values).ok());
        for bytes in [seeded.as_deref(), encoded.as_deref(), Some(reply)].into_iter().flatten() {
            // What a step with `expect` does with a reply.
            let Ok(decoded) = signature.decode(bytes) else { continue };
            let expected = written.clone().and_then(|it| signature.annotate(it.values).ok());
            let is_same = expected.as_ref().map(|expected| all_same(&expected.args, &decoded.args));
            std::hint::black_box(format!("{expected:?} {:?} {is_same:?}", signature.print(bytes)));
        }
    }
});
