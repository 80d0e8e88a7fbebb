//! The cache in a host with no Wasm: a railway timetable that says which train leaves next.

use replica_cache::{CacheBuilder, CanisterState, Key, Reads, Time, Tracking, Version, View};

struct Timetable {
    /// In minutes after midnight, like `now`.
    departures: Vec<u64>,
    edits: u64,
    now: u64,
}

impl View for Timetable {
    fn time(&self) -> Time {
        Time::from_secs(self.now * 60)
    }

    fn canister(&self, station: &[u8]) -> Option<CanisterState> {
        (station == b"zurich").then(|| CanisterState::new(Version::from(self.edits)))
    }
}

/// Takes the time from `reads`, so the cache learns how long the answer holds.
fn next_train(table: &Timetable, reads: &mut Reads) -> Result<String, &'static str> {
    let is_ahead = |minute: &&u64| reads.time_is_before(Time::from_secs(**minute * 60));
    let minute = table.departures.iter().find(is_ahead).ok_or("no more trains today")?;
    Ok(format!("{}:{:02}", minute / 60, minute % 60))
}

fn main() -> Result<(), &'static str> {
    let cache = CacheBuilder::new(1 << 20).tracking(Tracking::Full).build();
    let ask = |who: &str, table: &Timetable| {
        let key = Key::new(who, "zurich", "next_train", "");
        let answer = cache.get_or_execute(key, table, |reads| next_train(table, reads));
        answer.map(|answer| println!("{who}: {} ({:?})", *answer, answer.outcome()))
    };

    let mut table = Timetable { departures: vec![480, 510, 540], edits: 0, now: 470 };
    ask("ada", &table)?; // 8:00, executed
    table.now = 479;
    ask("bob", &table)?; // 8:00, a hit: another caller, another time, the same answer
    table.now = 480;
    ask("ada", &table)?; // 8:30, executed: the 8:00 has left
    table.departures.remove(1);
    table.edits += 1;
    ask("bob", &table) // 9:00, executed: the 8:30 is cancelled
}
