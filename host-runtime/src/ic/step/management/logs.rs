//! The reply to `fetch_canister_logs`.

use ic_management_canister_types::{
    CanisterLogFilter, CanisterLogRecord, FetchCanisterLogsArgs, FetchCanisterLogsResult,
};

use crate::ic::state::{State, record_bytes};
use crate::limits::PART_BYTES;
use crate::message::Error;

/// If the records do not all fit a reply, it has the first that match the filter, or else the latest.
pub fn fetch_logs(
    state: &State,
    args: FetchCanisterLogsArgs,
) -> Result<FetchCanisterLogsResult, Error> {
    let is_wanted = |record: &&CanisterLogRecord| match args.filter {
        Some(CanisterLogFilter::ByIdx { start, end }) => (start..end).contains(&record.idx),
        Some(CanisterLogFilter::ByTimestampNanos { start, end }) => {
            (start..end).contains(&record.timestamp_nanos)
        }
        None => true,
    };
    let mut records: Vec<_> =
        state.find(args.canister_id)?.log.records().filter(is_wanted).collect();
    if args.filter.is_none() {
        records.reverse();
    }
    let mut bytes = 0;
    records.retain(|record| {
        bytes += record_bytes(record);
        bytes <= PART_BYTES
    });
    records.sort_by_key(|record| record.idx);
    Ok(FetchCanisterLogsResult { canister_log_records: records.into_iter().cloned().collect() })
}
