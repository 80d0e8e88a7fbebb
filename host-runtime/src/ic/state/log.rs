//! The log that a canister stores, which `fetch_canister_logs` reads.

use ic_management_canister_types::CanisterLogRecord;
use rpds::QueueSync;

/// What a record counts for beside its content, as on the IC.
const RECORD_BYTES: u64 = 40;

#[derive(Clone, Default)]
pub struct StoredLog {
    /// The oldest comes first.
    records: QueueSync<CanisterLogRecord>,
    bytes: u64,
    pub next_index: u64,
}

pub fn record_bytes(record: &CanisterLogRecord) -> u64 {
    RECORD_BYTES + record.content.len() as u64
}

impl StoredLog {
    pub fn records(&self) -> impl Iterator<Item = &CanisterLogRecord> {
        self.records.iter()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Adds a record, and drops the oldest ones until the log is within `limit` bytes.
    pub fn push(&mut self, timestamp_nanos: u64, mut content: Vec<u8>, limit: u64) {
        content.truncate(limit.saturating_sub(RECORD_BYTES) as usize);
        content.shrink_to_fit();
        let record = CanisterLogRecord { idx: self.next_index, timestamp_nanos, content };
        self.next_index += 1;
        self.bytes += record_bytes(&record);
        self.records.enqueue_mut(record);
        self.trim(0, limit);
    }

    /// Drops the records before `first_index`, and then the oldest until it is within `limit` bytes.
    pub fn trim(&mut self, first_index: u64, limit: u64) {
        while let Some(oldest) = self.records.peek()
            && (oldest.idx < first_index || self.bytes > limit)
        {
            self.bytes -= record_bytes(oldest);
            self.records.dequeue_mut();
        }
    }
}
