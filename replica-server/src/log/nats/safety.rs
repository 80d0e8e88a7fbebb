//! The settings of a stream or bucket that could lose what NATS has acknowledged. An operator may
//! have made it before the replica did, or edited it since.

use async_nats::jetstream::stream::{
    Config, DiscardPolicy, PersistenceMode, RetentionPolicy, StorageType,
};

use super::request::PATIENCE;

/// Fails with the names of the settings that lose messages, or that refuse ours.
pub fn check(config: &Config, subjects: &[String]) -> Result<(), String> {
    let drops_oldest = config.discard == DiscardPolicy::Old;
    let has_subjects = config.subjects.len() == subjects.len()
        && subjects.iter().all(|subject| config.subjects.contains(subject));
    let flaws = listed([
        (!has_subjects, &format!("subjects other than {}", subjects.join(" and "))),
        (config.storage != StorageType::File, "`storage: memory`"),
        (config.persist_mode == Some(PersistenceMode::Async), "`persist_mode: async`"),
        (config.retention != RetentionPolicy::Limits, "a `retention` other than `limits`"),
        (!config.max_age.is_zero(), "a TTL (`max_age`)"),
        (config.max_messages_per_subject > 0, "`max_msgs_per_subject`"),
        (drops_oldest && config.max_messages > 0, "`max_msgs` with `discard: old`"),
        (drops_oldest && config.max_bytes > 0, "`max_bytes` with `discard: old`"),
        (config.no_ack, "`no_ack`"),
        (config.sealed, "`sealed`"),
        (config.mirror.is_some(), "a `mirror`"),
        (config.sources.as_ref().is_some_and(|it| !it.is_empty()), "`sources`"),
        (config.subject_transform.is_some(), "a `subject_transform`"),
        (config.first_sequence > Some(1) && !is_bucket(config), "`first_seq`"),
        (!config.allow_rollup && is_bucket(config), "no `allow_rollup_hdrs`"),
    ]);
    flaws.map_or(Ok(()), |flaws| {
        Err(format!(
            "{} cannot be a log's store, since it has {flaws}. Change that with `nats stream edit \
             {}`, or give the replica another stream name",
            described(config),
            config.name
        ))
    })
}

/// Warns of the settings that lose nothing by themselves. NATS cannot turn some of them off again.
pub fn warn_of_risks(config: &Config, copies: usize, message_bytes: usize) {
    let is_log = !is_bucket(config);
    let size_limit = usize::try_from(config.max_message_size).unwrap_or(0);
    let risks = listed([
        (config.num_replicas < copies, &format!("fewer than {copies} copies (`num_replicas`)")),
        (config.deny_purge, "`deny_purge`, so it cannot be trimmed"),
        (is_log && config.allow_rollup, "`allow_rollup_hdrs`, so one message can erase it"),
        ((1..message_bytes).contains(&size_limit), "a `max_msg_size` that refuses large messages"),
        (is_log && config.duplicate_window < PATIENCE, "a `duplicate_window` shorter than a retry"),
    ]);
    if let Some(risks) = risks {
        tracing::warn!("{} has {risks}; see `nats stream edit {}`", described(config), config.name);
    }
}

fn is_bucket(config: &Config) -> bool {
    config.subjects.iter().any(|subject| subject.starts_with("$O."))
}

fn described(config: &Config) -> String {
    match config.name.strip_prefix("OBJ_") {
        Some(bucket) => format!("the bucket {bucket}"),
        None => format!("the stream {}", config.name),
    }
}

fn listed<const N: usize>(settings: [(bool, &str); N]) -> Option<String> {
    let found: Vec<_> = settings.iter().filter(|it| it.0).map(|it| it.1).collect();
    (!found.is_empty()).then(|| found.join(", and "))
}
