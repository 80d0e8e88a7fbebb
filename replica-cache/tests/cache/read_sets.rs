//! Read sets of the embedder's own: here, a position in a row of bytes and the byte that was there.

use std::convert::Infallible;

use replica_cache::Outcome::{Hit, Miss};
use replica_cache::{
    Cache, CanisterState, Cause, Cost, Key, Outcome, OverBudget, ReadSetSlot, Reads, Time, Version,
    View,
};

/// What `filled` saved when version 3 of the format was made.
const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/v3.cache");

#[derive(Clone, Copy)]
struct Row([u8; 8]);

impl View for Row {
    fn time(&self) -> Time {
        Time(0)
    }

    fn canister(&self, _: &[u8]) -> Option<CanisterState> {
        let version = Version::from(u64::from_le_bytes(self.0));
        Some(CanisterState::new(version).with_setup(u64::from(self.0[7]).into()))
    }

    fn read_set_holds(&self, _: &[u8], read_set: &[u8]) -> bool {
        self.0[usize::from(read_set[0])] == read_set[1]
    }
}

const FIRST: Row = Row([1; 8]);
const KEPT: (Outcome, bool) = (Hit, true);
const ENDED: (Outcome, bool) = (Miss(Cause::State), false);

fn changed(position: usize) -> Row {
    let mut row = FIRST;
    row.0[position] += 1;
    row
}

fn ask_with(
    cache: &Cache<String>,
    row: Row,
    position: u8,
    record: impl FnOnce(&mut Reads<'_>, Box<[u8]>),
) -> (Outcome, bool) {
    let execute = |reads: &mut Reads<'_>| {
        let byte = row.0[usize::from(position)];
        record(reads, [position, byte].into());
        Ok::<_, Infallible>(byte.to_string())
    };
    let answer =
        cache.get_or_execute(Key::new("", "row", "get", &[position]), &row, execute).unwrap();
    assert_eq!(*answer, row.0[usize::from(position)].to_string());
    (answer.outcome(), answer.outlived_update())
}

fn ask(cache: &Cache<String>, row: Row, position: u8) -> (Outcome, bool) {
    ask_with(cache, row, position, |reads, bytes| assert!(reads.reserve_read_set(2).fill(bytes)))
}

/// The first entry is proven, the second rests on its read set, and the third waits for one.
fn filled() -> (Cache<String>, ReadSetSlot) {
    let (cache, mut slot) = (Cache::new(1 << 20), None);
    ask(&cache, FIRST, 0);
    let unproven = ask_with(&cache, FIRST, 1, |reads, bytes| reads.rest_on_read_set(bytes));
    assert_eq!(unproven, (Miss(Cause::Cold), true));
    ask_with(&cache, FIRST, 2, |reads, _| slot = Some(reads.reserve_read_set(2)));
    (cache, slot.unwrap())
}

fn outcomes(cache: &Cache<String>, row: Row) -> [(Outcome, bool); 3] {
    [0, 1, 2].map(|position| ask(cache, row, position))
}

#[test]
fn an_entry_lives_while_its_read_set_and_its_setup_hold_and_is_marked() {
    assert_eq!(outcomes(&filled().0, FIRST), [(Hit, false), KEPT, (Hit, false)]);
    assert_eq!(outcomes(&filled().0, changed(5)), [KEPT, KEPT, ENDED]);
    assert_eq!(outcomes(&filled().0, changed(1)), [KEPT, ENDED, ENDED]);
    assert_eq!(outcomes(&filled().0, changed(7)), [ENDED; 3]);
}

#[test]
fn a_read_set_can_come_later_if_it_fits() {
    for (bytes, expected) in [(&[2, 1][..], KEPT), (&[2, 1, 0], ENDED)] {
        let (cache, slot) = filled();
        assert_eq!(slot.fill(bytes.into()), expected == KEPT);
        assert_eq!(ask(&cache, changed(5), 2), expected);
    }
}

#[test]
fn read_sets_are_saved_as_in_the_sample_of_version_3() {
    let (file, loaded) = (tempfile::NamedTempFile::new().unwrap(), Cache::new(1 << 20));
    filled().0.save(file.path()).unwrap();
    assert!(
        std::fs::read(file.path()).unwrap() == std::fs::read(SAMPLE).unwrap(),
        "this needs a new version"
    );

    loaded.load(SAMPLE).unwrap();

    assert_eq!(outcomes(&loaded, FIRST), [(Hit, false), KEPT, (Hit, false)]);
    assert_eq!(outcomes(&loaded, changed(5)), [KEPT, KEPT, ENDED]);
}

#[test]
fn a_sub_call_takes_an_entry_that_has_outlived_a_write_only_with_room_to_spare() {
    for (budget, expected) in [(400, KEPT), (399, ENDED)] {
        let cache = Cache::<String>::new(1 << 20);
        let call = |row: Row| {
            let mut inner = None;
            let execute = |reads: &mut Reads<'_>| {
                let callee = |reads: &mut Reads<'_>, _| {
                    reads.reserve_read_set(2).fill([0, 1].into());
                    Ok::<_, OverBudget>((String::new(), 100))
                };
                let answer = reads.sub_call(
                    Some(&cache),
                    Key::new("", "row", "inner", ""),
                    &row,
                    Cost::new(budget, 1),
                    callee,
                )?;
                inner = Some(answer.outcome());
                Ok::<_, OverBudget>(String::new())
            };
            let is_marked = cache
                .get_or_execute(Key::new("", "row", "outer", ""), &row, execute)
                .unwrap()
                .outlived_update();
            (inner.unwrap(), is_marked)
        };
        call(FIRST);

        assert_eq!(call(changed(5)), expected);
    }
}
