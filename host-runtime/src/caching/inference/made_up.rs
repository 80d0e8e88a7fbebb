//! Updates that the trace did not send, to reach branches that it did not take.

use candid::Principal;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::inputs::{Inputs, Leaf, Root};
use super::probes::Clues;
use super::scalar::{Kind, Scalar, inventor};
use super::subject::Subject;
use crate::ic::interface::is_of_framework;
use crate::message::Writer;

/// A second and a month. A write may store the time, which a trace need not move between two writes.
const DELAYS: [u64; 2] = [1_000_000_000, 31 * 86_400_000_000_000];

pub struct MadeUp {
    /// How much later than the real update it runs, in nanoseconds.
    pub delay: u64,
    /// An update that runs first. It may change where the one under study writes, as a new fee
    /// collector does.
    pub prelude: Option<(Writer, Inputs)>,
    pub inputs: Inputs,
}

/// Variations of one of the trace's updates, in no order.
pub fn variations(
    subject: &Subject,
    writer: &Writer,
    real: &Inputs,
    clues: &Clues,
    random: &mut ChaCha8Rng,
) -> Vec<MadeUp> {
    let mut varied = Vec::new();
    let mut leaves = real.leaves();
    leaves.dedup_by(|a, b| a.place == b.place);
    for Leaf { place, value } in leaves.iter().take(12) {
        let values = match value.kind {
            Kind::Principal => clues.notable.clone(),
            Kind::Number => {
                let far = [0, 1_000, u32::MAX].map(|number| Scalar::new(Kind::Number, number));
                value.lookalikes().choose_multiple(random, 2).cloned().chain(far).collect()
            }
            // A tag is never made from what an `opt` holds, so its spellings do not matter.
            Kind::Text | Kind::Blob if place.passes_opt => Vec::new(),
            Kind::Text | Kind::Blob | Kind::Bool => value.lookalikes(),
        };
        let stranger = clues.others.iter().filter(|it| it.kind == value.kind).choose(random);
        varied.extend(values.iter().chain(stranger).filter_map(|it| real.with(place, it)));
    }
    if let Some((env, types)) = &subject.writers[writer].types {
        let arguments = (0..12)
            .filter_map(|_| inventor(env, &clues.others, random).vary(real.arguments(), types));
        varied.extend(arguments.map(|arguments| Inputs::new(real.caller(), arguments)));
    }
    let plain = |inputs| MadeUp { delay: 0, prelude: None, inputs };
    let mut all: Vec<_> = varied.into_iter().map(plain).collect();
    all.extend(DELAYS.map(|delay| MadeUp { delay, ..plain(real.clone()) }));

    let preludes =
        preludes(subject, real, clues, random).into_iter().chain([(writer.clone(), real.clone())]);
    all.extend(preludes.map(|prelude| MadeUp { prelude: Some(prelude), ..plain(real.clone()) }));
    all.shuffle(random);
    all
}

/// Calls to each update method, by this caller and by those who may administer the canister.
fn preludes(
    subject: &Subject,
    real: &Inputs,
    clues: &Clues,
    random: &mut ChaCha8Rng,
) -> Vec<(Writer, Inputs)> {
    let administrators = clues.notable.iter().take(3).filter_map(|it| it.text.parse().ok());
    let callers: Vec<Principal> = administrators.chain([real.caller()]).collect();
    // A principal that no call has named shows best where the prelude has sent later writes.
    let arguments = real.leaves().into_iter().filter(|it| it.place.root != Root::Caller);
    let values: Vec<_> = (arguments.map(|it| it.value).filter(|it| it.kind != Kind::Principal))
        .chain([Scalar::principal(Principal::self_authenticating("a stranger"))])
        .collect();

    let mut all = Vec::new();
    for (writer, record) in &subject.writers {
        let (Writer::Method(name), Some((env, types))) = (writer, &record.types) else { continue };
        for caller in callers.iter().filter(|_| !is_of_framework(name)) {
            let arguments = inventor(env, &values, random).arguments(types);
            all.extend(arguments.map(|it| (writer.clone(), Inputs::new(*caller, it))));
        }
    }
    all.into_iter().choose_multiple(random, 64)
}
