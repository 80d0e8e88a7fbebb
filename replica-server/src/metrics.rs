//! Prometheus metrics. Every label's values come from a fixed list or from a module, never from a
//! request.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use candid::Principal;
use host_runtime::{Cause, Stats};
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Later ones count with empty labels.
const MAX_NAMED_QUERIES: u64 = 1_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct Responded {
    pub route: &'static str,
    pub status: u16,
}

pub struct Metrics {
    pub responses: Family<Responded, Counter>,
    pub refused_connections: Counter,
    pub updates: Counter,
    pub execution_seconds: Histogram,
    pub block_seconds: Histogram,
    pub lag_seconds: Gauge<f64, AtomicU64>,
    pub checkpoints: Counter,
    pub checkpoint_failures: Counter,
    pub audits: Counter,
    pub audits_skipped: Counter,
    pub audit_differences: Counter,
    /// By canister and query.
    distrusted: Family<[(&'static str, String); 2], Counter>,
    distrusted_queries: AtomicU64,
}

impl Default for Metrics {
    fn default() -> Self {
        let seconds = || Histogram::new(exponential_buckets(1e-5, 4.0, 11));
        Self {
            responses: Family::default(),
            refused_connections: Counter::default(),
            updates: Counter::default(),
            execution_seconds: seconds(),
            block_seconds: seconds(),
            lag_seconds: Gauge::default(),
            checkpoints: Counter::default(),
            checkpoint_failures: Counter::default(),
            audits: Counter::default(),
            audits_skipped: Counter::default(),
            audit_differences: Counter::default(),
            distrusted: Family::default(),
            distrusted_queries: AtomicU64::new(0),
        }
    }
}

impl Metrics {
    /// Counts a query whose declared tags or read sets have been switched off.
    pub fn count_distrusted(&self, canister: Principal, query: &str) {
        // The encoder does not escape a label's value.
        let plain = |c: char| if c.is_ascii_alphanumeric() || "_-.:".contains(c) { c } else { '_' };
        let names = match self.distrusted_queries.fetch_add(1, Relaxed) < MAX_NAMED_QUERIES {
            true => [canister.to_text(), query.chars().take(100).map(plain).collect()],
            false => Default::default(),
        };
        let [canister, query] = names;
        self.distrusted.get_or_create(&[("canister", canister), ("query", query)]).inc();
    }

    /// `gauges` are names, descriptions and values, as of now.
    pub fn render(
        &self,
        stats: &Stats,
        dropped_log_lines: u64,
        gauges: &[(&str, &str, u64)],
    ) -> Result<String, fmt::Error> {
        let mut registry = Registry::default();
        add_ic_metrics(registry.sub_registry_with_prefix("execution_query_cache"), stats);
        let own = registry.sub_registry_with_prefix("replica");
        let by_cause = Family::<[(&str, &str); 1], Counter>::default();
        for (cause, misses) in stats.misses_by_cause() {
            by_cause.get_or_create(&[("cause", cause.as_str())]).inc_by(misses);
        }
        own.register("cache_misses", "Queries that executed, by cause", by_cause);
        for (name, help, count) in [
            ("cache_outlived_update", "Hits on the word of declared tags", stats.outlived_update),
            ("cache_too_large", "Answers that were too large to store", stats.too_large),
            ("cache_refreshes", "Executions ahead of a query", stats.refreshes),
            ("refused_connections", "Connections past the limit", self.refused_connections.get()),
            ("updates", "Updates that were executed", self.updates.get()),
            ("checkpoints", "Checkpoints that were stored", self.checkpoints.get()),
            ("checkpoint_failures", "Checkpoints that failed", self.checkpoint_failures.get()),
            ("audits", "Hits that were executed again", self.audits.get()),
            ("audits_skipped", "Audits that found no room", self.audits_skipped.get()),
            ("audit_differences", "Hits that an audit found wrong", self.audit_differences.get()),
            ("dropped_log_lines", "Log lines that nobody read in time", dropped_log_lines),
        ] {
            own.register(name, help, ConstCounter::new(count));
        }
        for (name, help, value) in gauges {
            own.register(*name, *help, gauge(*value));
        }
        own.register(
            "tags_switched_off",
            "Queries whose declared tags or read sets were switched off",
            self.distrusted.clone(),
        );
        own.register("http_responses", "Responses, by route and status", self.responses.clone());
        own.register(
            "execution_seconds",
            "Time to execute a query",
            self.execution_seconds.clone(),
        );
        own.register("block_seconds", "Time to apply a block", self.block_seconds.clone());
        own.register(
            "lag_seconds",
            "How long a block has gone unapplied",
            self.lag_seconds.clone(),
        );

        let mut text = String::new();
        encode(&mut text, &registry).map(|()| text)
    }
}

fn gauge(value: u64) -> impl Metric {
    ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX))
}

/// As on the IC, these count clients' queries and no sub-calls.
fn add_ic_metrics(registry: &mut Registry, stats: &Stats) {
    use Cause::{Balance, Expired, Height, Invalidated, Key, State, Tag, Time};
    let queries = stats.top_level();
    let dead = queries.misses_with(&[State, Tag, Key, Time, Balance, Height, Invalidated, Expired]);
    for (name, help, count) in [
        ("hits", "Queries that the cache answered", queries.hits),
        ("hits_with_ignored_time", "Hits although the time had moved", queries.hits_across_time),
        (
            "hits_with_ignored_canister_balance",
            "Hits although a balance had moved",
            queries.hits_across_balance,
        ),
        ("misses", "Queries that executed", queries.misses),
        ("evicted_entries", "Entries dropped for room", stats.evictions),
        ("invalidated_entries", "Entries found dead", dead),
        (
            "invalidated_entries_by_time",
            "Entries that the time killed",
            queries.misses_with(&[Time]),
        ),
        (
            "invalidated_entries_by_canister_version",
            "Entries that an update killed",
            queries.misses_with(&[State, Tag, Key]),
        ),
        (
            "invalidated_entries_by_canister_balance",
            "Entries that a balance killed",
            queries.misses_with(&[Balance]),
        ),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    registry.register("count_bytes", "Bytes in the cache", gauge(stats.bytes as u64));
    registry.register("len", "Entries in the cache", gauge(stats.entries as u64));
}
