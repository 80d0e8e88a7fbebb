//! Why a method gets no read sets, or what ends its entries all the same.

use std::collections::BTreeMap;

use candid::Principal;
use host_runtime::{Ending, ReadSetReport};
use serde::Serialize;

use super::study::Study;
use super::symbols::function_names;
use crate::terminal::percent;

const MAX_ENDINGS: usize = 3;
/// A rarer kind of change is not worth a developer's time.
const MIN_SHARE: f64 = 0.1;

#[derive(Serialize)]
pub struct ReadSets {
    /// Why it gets none, or mostly none.
    obstacle: Option<String>,
    ended_by: Vec<Change>,
}

#[derive(Serialize)]
struct Change {
    place: &'static str,
    read_by: Option<String>,
    share: f64,
}

pub fn by_method(study: &Study) -> BTreeMap<(Principal, String), ReadSets> {
    let reports = study.read_sets.iter().flat_map(|it| it.read_set_reports()).collect::<Vec<_>>();
    let mut all = BTreeMap::new();
    for reports in reports.chunk_by(|one, next| one.canister == next.canister) {
        let Some(module) = study.reference().module(reports[0].canister) else { continue };
        let name = function_names(&module);
        for ReadSetReport { canister, method, obstacle, endings, .. } in reports {
            let describe = |&Ending { place, function_index, share, .. }| Change {
                place,
                read_by: function_index.map(&name),
                share,
            };
            let endings = endings.iter().take(MAX_ENDINGS).filter(|it| it.share >= MIN_SHARE);
            let read_sets =
                ReadSets { obstacle: obstacle.clone(), ended_by: endings.map(describe).collect() };
            all.insert((*canister, method.clone()), read_sets);
        }
    }
    all
}

impl ReadSets {
    /// One line, unless no entry has ever ended.
    pub fn describe(&self) -> Option<String> {
        let change = |Change { place, read_by, share }: &Change| {
            let reader =
                read_by.as_ref().map(|name| format!(" that {name} reads")).unwrap_or_default();
            format!("{place}{reader} ({})", percent(*share))
        };
        let changes: Vec<_> = self.ended_by.iter().map(change).collect();
        let ends = (!changes.is_empty())
            .then(|| format!("entries end with a change of {}", changes.join(", or ")));
        let parts: Vec<_> =
            self.obstacle.iter().map(|why| format!("none, since {why}")).chain(ends).collect();
        (!parts.is_empty()).then(|| parts.join("; "))
    }
}
