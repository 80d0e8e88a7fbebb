//! Backups that were put back in the wrong way.

use std::fs;

use super::cluster::Cluster;
use super::process::{assert_mentions, journals};
use crate::folder::{Ended, Folder};

const NEW: &[&str] = &["start.jsonl", "--data", "new"];
const FIRST_CHECKPOINT: &str = "00000000000000000001.checkpoint";
const NEWEST_CHECKPOINT: &str = "00000000000000000004.checkpoint";

/// `data` is the sample of format 1, and `new` has only its root key and what `script` puts there.
fn restored(script: &str) -> Folder {
    let folder = journals();
    let script = format!(
        "tar -xzf data-v1.tar.gz; mkdir new; cp data/root.key new; \
         first=data/{FIRST_CHECKPOINT} newest=data/{NEWEST_CHECKPOINT}; {script}"
    );
    Ended::of(folder.program("sh").args(["-ec", &script])).exits(0);
    folder
}

#[test]
fn no_log_begins_in_a_folder_that_holds_unknown_files() {
    for (script, name) in [
        ("cp $newest new/backup.checkpoint", "backup.checkpoint"),
        ("cp $newest 'new/00000000000000000004 (1).checkpoint'", "4 (1).checkpoint"),
        ("cp $newest new/00000000000000000004.CHECKPOINT", "4.CHECKPOINT"),
        ("cp $newest new/4.checkpoint", "4.checkpoint"),
        ("cp $newest new/tuesday", "tuesday"),
        ("touch new/cut-short.checkpoint", "cut-short.checkpoint"),
        ("gzip <$newest >new/tuesday", "tuesday"),
        ("tar -cf new/tuesday data", "tuesday"),
        ("cp $newest new/backup.jsonl", "backup.jsonl"),
        ("echo encrypted >new/backup.age", "backup.age"),
        ("cp data-v1.tar.gz new", "data-v1.tar.gz"),
        ("mkdir new/var; cp -r data new/var", "new/var"),
        ("ln -s ../data new/link", "new/link"),
        ("cp data/log.redb new/blocks", "blocks"),
        ("cp data/acknowledged new", "acknowledged"),
        ("cp data/answers.cache new", "answers.cache"),
    ] {
        let folder = restored(script);

        let refusal = folder.refusal(NEW);

        assert_mentions(&refusal, name);
        assert_mentions(refusal, "give an empty folder");
        assert!(!folder.path("new/log.redb").exists());
    }
}

#[tokio::test]
async fn other_files_and_a_first_start_that_failed_do_not_keep_a_log_from_beginning() {
    let folder = restored(
        "cp start.jsonl journal.wat new; gzip <journal.wat >new/journal.wasm.gz; \
         mkdir new/lost+found; mkfifo new/pipe; mkdir new/empty; echo '{' >broken.jsonl",
    );
    assert_mentions(folder.refusal(&["broken.jsonl", "--data", "new"]), "broken.jsonl:1");

    folder.serve(NEW).write(1).await;
}

#[tokio::test]
async fn a_renamed_checkpoint_is_not_passed_over_for_an_older_one() {
    let folder = restored("cp $first new; cp $newest new/latest");
    assert_mentions(folder.refusal(NEW), r#""new/latest" may be newer"#);

    fs::rename(folder.path("new/latest"), folder.path("new").join(NEWEST_CHECKPOINT)).unwrap();

    assert_eq!(folder.serve(NEW).ask("total").await.number(), 2);
}

#[tokio::test]
async fn a_copy_beside_a_log_that_is_in_use_only_gets_a_warning() {
    let folder = restored("cp $newest data/backup.checkpoint");

    let served = folder.serve(&["--data", "data"]);

    assert_eq!(served.ask("total").await.number(), 3);
    assert_mentions(served.log(), r#"backup.checkpoint" is not used"#);
}

#[test]
fn a_recording_in_the_data_folder_is_not_taken_for_a_backup() {
    let folder = journals();
    let flags = ["--data", "data", "--record", "data/traffic.jsonl", "--tick", "60s"];
    folder.serve(&flags).stop();

    let log = folder.serve(&flags).log();

    assert!(!log.contains("is not used"), "{log}");
}

#[tokio::test]
async fn no_stream_begins_while_the_data_folder_holds_a_backup() {
    let cluster = Cluster::start_in(restored("cp $newest new/tuesday"), 1, "").await;

    let refusal = cluster.folder.refusal(&Cluster::flags(&cluster.urls(), &["--data", "new"]));

    assert_mentions(refusal, "new/tuesday");
}
