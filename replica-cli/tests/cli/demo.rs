use crate::folder::{Folder, column};

#[test]
fn every_level_gives_the_true_answers_and_hits_more_than_the_one_before() {
    let report = Folder::empty().replica(&["demo", "--blocks", "12", "--json"]).json();

    let levels = &report["levels"];
    assert_eq!(column(levels, "tracking"), ["off", "untracked", "environment", "full"]);
    assert_eq!(column(levels, "wrong_answers"), [0; 4]);
    let shares = |field| column(levels, field).into_iter().map(|share| share.as_f64().unwrap());
    assert!(shares("hit_ratio").is_sorted_by(|lower, higher| lower < higher));
    assert!(shares("hit_ratio").zip(shares("ceiling")).all(|(ratio, ceiling)| ratio <= ceiling));
}

#[test]
fn the_written_trace_hits_as_the_demo_did_and_nothing_in_it_is_rejected() {
    let folder = Folder::empty();
    let demo = folder.replica(&[
        "demo",
        "--blocks",
        "12",
        "--seed",
        "5",
        "--json",
        "--write-trace",
        "out",
    ]);

    let run = folder.replica(&["run", "out/demo.jsonl", "--json", "--tracking", "full"]);

    assert_eq!(run.json()["summary"]["hits"], demo.json()["levels"][3]["hits"]);
    assert_eq!(run.json()["summary"]["queries"], 1200);
    assert!(!run.stdout.contains("reject"));
}

#[test]
fn the_table_says_that_the_workload_is_synthetic() {
    let ended = Folder::empty().replica(&["demo", "--blocks", "1"]);

    ended.exits(0).prints("A synthetic workload").prints("\nfull ").prints("byte for byte");
}
