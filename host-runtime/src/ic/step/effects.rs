//! Hashes what an execution did, so that a replay can be compared with the first run. It costs as much
//! as the pages that were written.
//!
//! A server stores these hashes, so what goes into one is part of the protocol. It leaves out the
//! count of instructions and the words of a trap, which show in the state only if they matter.

use bincode::Encode;

use crate::ic::instances::Finished;
use crate::ic::state::{Image, nanos_or_zero};

pub fn hash_into(hasher: &mut blake3::Hasher, value: impl Encode) {
    bincode::encode_into_std_write(value, hasher, bincode::config::standard())
        .expect("a hasher takes any bytes");
}

pub fn of_execution(before: &Image, finished: &Finished) -> [u8; 32] {
    let (Ok(image), output) = (&finished.result, &finished.output) else { return [0; 32] };
    let hasher = &mut blake3::Hasher::new();
    hash_into(hasher, (output.balance, nanos_or_zero(output.timer), &output.certified_data));
    for call in &output.calls {
        hash_into(hasher, (call.callee.as_slice(), &*call.method, &call.arg, call.cycles));
    }
    if let Some(after) = image {
        hash_into(hasher, (after.heap_bytes, after.stable.size, &after.globals));
        let memories = [(&before.heap, &after.heap), (&before.stable.pages, &after.stable.pages)];
        for (memory, (old, new)) in memories.into_iter().enumerate() {
            old.diff(new, |index, page| {
                if let Some(page) = page.filter(|page| *page != old.page(index)) {
                    // Hashed apart, since blake3 is fastest on whole chunks.
                    hash_into(hasher, (memory, index.0, blake3::hash(page).as_bytes()));
                }
            });
        }
    }
    hasher.finalize().into()
}
