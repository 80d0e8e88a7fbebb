//! Chooses which hits that rest on tags or read sets are executed again.
//!
//! A query's rule starts with no record, and each of its hits is audited. As audits pass they get
//! rarer, down to one in a hundred. The record starts over when the tags change, and when the canister's
//! answers outlive a kind of write for the first time.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;

use host_runtime::{Call, Snapshot};
use lru::LruCache;
use parking_lot::Mutex;

/// After this many audits, the interval between two starts to double.
const PROBATION: u32 = 100;
const AUDITS_PER_DOUBLING: u32 = 20;
const LONGEST_INTERVAL: u32 = 100;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();

pub struct AuditSchedule {
    hasher: RandomState,
    memory: Mutex<Memory>,
}

struct Memory {
    records: LruCache<u64, Record>,
    /// The queries that have been audited, each with its state. Doing so again would show nothing.
    done: LruCache<u64, ()>,
}

#[derive(Default)]
struct Record {
    passed: u32,
    /// Hits since the last audit.
    unaudited: u32,
}

/// An audit that is due.
#[derive(Clone, Copy)]
pub struct Due {
    rule: u64,
    query: u64,
}

impl Default for AuditSchedule {
    fn default() -> Self {
        let memory =
            Memory { records: LruCache::sparse(REMEMBERED), done: LruCache::sparse(REMEMBERED) };
        Self { hasher: RandomState::new(), memory: Mutex::new(memory) }
    }
}

impl AuditSchedule {
    /// Counts a hit that has outlived an update.
    pub fn note_hit(&self, snapshot: &Snapshot, call: &Call<'_>) -> Option<Due> {
        let (key, (version, novelty)) = (call.key(), snapshot.audit_scope(call));
        let rule = self.hasher.hash_one((key.receiver(), key.method(), novelty));
        let query = self.hasher.hash_one((rule, key.source(), key.payload(), version.0));
        self.count(Due { rule, query })
    }

    fn count(&self, due: Due) -> Option<Due> {
        let Memory { records, done } = &mut *self.memory.lock();
        if done.get(&due.query).is_some() {
            return None;
        }
        let record = records.get_or_insert_mut(due.rule, Record::default);
        let doublings = record.passed.saturating_sub(PROBATION) / AUDITS_PER_DOUBLING;
        record.unaudited += 1;
        if record.unaudited < 2_u32.saturating_pow(doublings).min(LONGEST_INTERVAL) {
            return None;
        }
        record.unaudited = 0;
        done.put(due.query, ());
        Some(due)
    }

    /// `has_passed` is false also if the audit could not run. The next hit then gets another.
    pub fn note_result(&self, due: Due, has_passed: bool) {
        let Memory { records, done } = &mut *self.memory.lock();
        let record = records.get_or_insert_mut(due.rule, Record::default);
        if has_passed {
            record.passed = record.passed.saturating_add(1);
        } else {
            record.unaudited = LONGEST_INTERVAL;
            done.pop(&due.query);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn audits(schedule: &AuditSchedule, rule: u64, queries: impl Iterator<Item = u64>) -> usize {
        let due = queries.filter_map(|query| schedule.count(Due { rule, query }));
        due.map(|due| schedule.note_result(due, true)).count()
    }

    #[test]
    fn a_new_rule_is_always_audited_and_a_proven_one_once_in_a_hundred_hits() {
        let schedule = AuditSchedule::default();
        assert_eq!(audits(&schedule, 1, 0..100), 100);
        audits(&schedule, 1, 100..5_000);
        assert_eq!(audits(&schedule, 1, 5_000..15_000), 100);
        assert_eq!(audits(&schedule, 2, 15_000..15_100), 100);
    }

    #[test]
    fn one_query_on_one_state_earns_no_record() {
        let schedule = AuditSchedule::default();
        assert_eq!(audits(&schedule, 1, std::iter::repeat_n(7, 10_000)), 1);
        assert_eq!(audits(&schedule, 1, 100..200), 100);
    }

    #[test]
    fn an_audit_that_could_not_run_is_made_up_for() {
        let (schedule, due) = (AuditSchedule::default(), Due { rule: 1, query: 1 });
        schedule.note_result(schedule.count(due).unwrap(), false);
        assert!(schedule.count(due).is_some());
    }
}
