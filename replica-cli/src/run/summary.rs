//! The totals of a run.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use host_runtime::{Cause, Outcome, Replica};
use replica_trace::Ran;
use replica_trace::steps::{Action, Effect, Served};
use serde::Serialize;

use crate::terminal::{BOLD, ERROR, counted, grouped, percent};

/// Counted from outcomes, since the cache's own counters include sub-calls.
#[derive(Default, Serialize)]
pub struct Summary {
    queries: u64,
    hits: u64,
    misses: u64,
    #[serde(skip_serializing_if = "is_zero")]
    stale: u64,
    #[serde(skip_serializing_if = "is_zero")]
    outlived_update: u64,
    pub failed: u64,
    #[serde(skip)]
    hits_that_outlived: u64,
    #[serde(skip)]
    updates: u64,
    #[serde(skip)]
    rejects: u64,
    #[serde(skip)]
    causes: BTreeMap<Cause, u64>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Summary {
    pub fn count(&mut self, ran: &Ran) {
        self.failed += u64::from(!ran.failures.is_empty());
        self.updates += u64::from(matches!(ran.action, Action::Update(..)));
        self.rejects += u64::from(matches!(ran.effect.reply(), Some(Err(_))));
        let Effect::Answered(answer) = &ran.effect else { return };
        self.queries += 1;
        match Served::of(answer.as_ref()) {
            Served::Hit => self.hits += 1,
            Served::Miss => self.misses += 1,
            Served::Stale => self.stale += 1,
        }
        let Some(answer) = answer else { return };
        self.outlived_update += u64::from(answer.outlived_update());
        self.hits_that_outlived += u64::from(answer.outlived_update() && answer.outcome().is_hit());
        if let Outcome::Miss(cause) = answer.outcome() {
            *self.causes.entry(cause).or_default() += 1;
        }
    }

    pub fn as_record(&self) -> impl Serialize {
        BTreeMap::from([("summary", self)])
    }

    pub fn render(&self, replica: &Replica) -> String {
        let stats = replica.stats();
        let mut hits = format!(
            "{} ({})",
            grouped(self.hits),
            percent(self.hits as f64 / self.queries.max(1) as f64)
        );
        if self.hits_that_outlived > 0 {
            hits += &format!("; {} outlived an update", grouped(self.hits_that_outlived));
        }
        let causes: Vec<_> = self
            .causes
            .iter()
            .map(|(cause, count)| format!("{cause} {}", grouped(*count)))
            .collect();
        let causes =
            if causes.is_empty() { String::new() } else { format!(" ({})", causes.join(", ")) };
        let mut cache = format!(
            "{}, {}",
            counted(stats.entries as u64, "entry", "entries"),
            ByteSize(stats.bytes as u64)
        );
        for (count, what) in [(stats.evictions, "evicted"), (stats.too_large, "too large to store")]
        {
            if count > 0 {
                cache += &format!("; {} {what}", grouped(count));
            }
        }
        let failed = match self.failed {
            0 => "0".to_owned(),
            count => format!("{ERROR}{}{ERROR:#}", counted(count, "step", "steps")),
        };

        let rows = [
            ("tracking", Some(replica.tracking().to_string())),
            ("queries", Some(grouped(self.queries))),
            ("hits", Some(hits)),
            ("misses", Some(grouped(self.misses) + &causes)),
            ("stale", (self.stale > 0).then(|| grouped(self.stale))),
            ("updates", Some(grouped(self.updates))),
            ("rejects", (self.rejects > 0).then(|| grouped(self.rejects))),
            ("cache", Some(cache)),
            ("failed", Some(failed)),
        ];
        let row = |(label, value): (&str, Option<String>)| {
            Some(format!("{BOLD}{label:<9}{BOLD:#} {}\n", value?))
        };
        rows.into_iter().filter_map(row).collect()
    }
}
