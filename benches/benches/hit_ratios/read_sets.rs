//! Busy canisters with read sets, and no tags.

use benches::{Target, busy, report, row};
use host_runtime::Replica;
use host_runtime::ceiling::{LatestAnswers, REMEMBERED_KEYS};
use replica_trace::steps::Action;

/// The hits, the hits without read sets, and the ceiling.
fn shares(actions: &[Action], wrong: &mut u32) -> [f64; 3] {
    let (replica, plain) = (Replica::builder().read_sets().build(), Replica::new());
    let (mut latest, mut counts, mut queries) = (LatestAnswers::new(REMEMBERED_KEYS), [0; 3], 0);
    for action in actions {
        let Action::Query(query) = action else {
            [&replica, &plain].into_iter().for_each(|it| drop(action.apply(it).expect("it runs")));
            continue;
        };
        let [answer, truth] = [&replica, &plain].map(|it| it.query(&query.call).expect("no fault"));
        let could_hit = latest.observe(query.call.key(), &truth).could_hit();
        for (count, is_hit) in
            counts.iter_mut().zip([answer.outcome().is_hit(), truth.outcome().is_hit(), could_hit])
        {
            *count += u32::from(is_hit);
        }
        *wrong += u32::from(*answer != *truth);
        queries += 1;
    }
    counts.map(|count| f64::from(count) / f64::from(queries))
}

pub fn busy_canisters(wrong: &mut u32) {
    let ours = [
        ("our ledger", busy::ledger(), 78.0),
        ("the store", busy::store(), 95.0),
        ("the forum", busy::forum(), 75.0),
    ];
    let ours =
        ours.into_iter().map(|(name, actions, target)| (name.to_owned(), actions, Some(target)));
    for (name, actions, target) in
        ours.chain(busy::given().map(|(name, actions)| (name, actions, None)))
    {
        let [hits, plain, ceiling] = shares(&actions, wrong);
        let figures = [plain, hits, ceiling].map(|share| format!("{:.1}%", share * 100.0));
        report(
            &format!("Hits on {name}: without read sets, with them, and the ceiling"),
            figures.join(", "),
        );
        if let Some(target) = target {
            row(
                &format!("Hits with read sets on {name}, of the ceiling"),
                hits / ceiling,
                Target::Percent(target),
            );
        }
    }
}
