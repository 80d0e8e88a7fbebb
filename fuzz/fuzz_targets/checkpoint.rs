//! A checkpoint with right checksums is refused by name, or gives a replica that works on.
//!
//! The input is a list of changes to the records of a sample.

#![no_main]

use std::time::Duration;

use arbitrary::Unstructured;
use host_runtime::{Call, Error, Install, Replica};
use libfuzzer_sys::fuzz_target;
use replica_fuzz::{BOARD, edit, small_replica};

/// One of each format.
const SAMPLES: [&[u8]; 3] = [
    include_bytes!("../../host-runtime/tests/samples/checkpoint-v3.bin"),
    include_bytes!("../../host-runtime/tests/samples/checkpoint-v2.bin"),
    include_bytes!("../../host-runtime/tests/samples/checkpoint-v1.bin"),
];
const HEADER_BYTES: usize = 16;
const PAGE_BYTES: usize = 4096;
/// The sample's canister calls itself until it has counted this far.
const GOAL: [u8; 8] = 51_000_u64.to_le_bytes();

fn records(sample: &[u8]) -> Vec<Vec<u8>> {
    let (mut records, mut rest) = (Vec::new(), &sample[HEADER_BYTES..]);
    while let Some((length, after)) = rest.split_first_chunk() {
        let (record, after) = after.split_at(u32::from_le_bytes(*length) as usize);
        let mut record = record.to_vec();
        if let Some(start) = record.windows(GOAL.len()).position(|bytes| bytes == GOAL) {
            record[start..][..GOAL.len()].fill(0);
        }
        records.push(record);
        rest = &after[blake3::OUT_LEN..];
    }
    records
}

fn change(records: &mut Vec<Vec<u8>>, dice: &mut Unstructured<'_>) -> arbitrary::Result<()> {
    let index = dice.choose_index(records.len())?;
    match dice.int_in_range(0..=7)? {
        0 => drop(records.remove(index)),
        1 => records.insert(dice.choose_index(records.len())?, records[index].clone()),
        _ => {
            // Pages and the module are for other targets, but for the fields before them.
            let is_bulk = records[index].len() > PAGE_BYTES || records[index].first() == Some(&1);
            edit(&mut records[index], if is_bulk { 8 } else { usize::MAX }, dice)?;
        }
    }
    Ok(())
}

fn framed(sample: &[u8], records: &[Vec<u8>]) -> Vec<u8> {
    let (mut bytes, mut checksum) = (sample[..HEADER_BYTES].to_vec(), [0; 32]);
    for record in records {
        checksum = blake3::keyed_hash(&checksum, record).into();
        bytes.extend([&(record.len() as u32).to_le_bytes()[..], record, &checksum].concat());
    }
    bytes
}

fn assert_restores_alike(replica: &Replica) {
    let (mut bytes, copy) = (Vec::new(), small_replica().build());
    replica.snapshot().write_checkpoint(&mut bytes).unwrap();
    copy.restore(&*bytes).unwrap();
    assert_eq!(copy.snapshot().hash(), replica.snapshot().hash());
}

fn assert_no_fault<T>(result: Result<T, Error>) {
    if let Err(Error::HostFault(cause)) = result {
        panic!("{cause}");
    }
}

fuzz_target!(|input: &[u8]| {
    let mut dice = Unstructured::new(input);
    let sample = dice.choose(&SAMPLES).unwrap();
    let mut records = records(sample);
    let most = records.len() + 16;
    while !dice.is_empty() && records.len() < most && change(&mut records, &mut dice).is_ok() {}
    let replica = small_replica().build();
    match replica.restore(&*framed(sample, &records)) {
        Err(Error::InvalidCheckpoint(_)) => return,
        restored => restored.unwrap(),
    }

    assert_restores_alike(&replica);
    assert_no_fault(replica.advance(Duration::from_secs(1)));
    for id in replica.snapshot().canisters().take(2) {
        assert_no_fault(replica.query(&Call::new(id, "stable")));
        assert_no_fault(replica.update(&Call::new(id, "count").arg(&[0; 8])));
        assert_no_fault(replica.stop(id));
        assert_no_fault(replica.advance(Duration::from_secs(400)));
        assert_no_fault(replica.upgrade(id, &Install::new(&BOARD)));
        assert_no_fault(replica.delete(id));
    }
    assert_no_fault(replica.install(&Install::new(&BOARD)));
});
