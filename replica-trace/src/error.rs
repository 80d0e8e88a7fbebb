//! What is said of bad input.

use host_runtime::clipped;

/// Bad input, or a fault of the host. The message has the file and line, if any, and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct Error(pub(crate) anyhow::Error);

/// The end of a message about a mistyped name, if a known one is near.
pub fn suggestion<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let typed = clipped(typed, 64).to_lowercase();
    let distances = known.into_iter().map(|name| (strsim::osa_distance(&typed, name), name));
    let (distance, nearest) = distances.min()?;
    (distance <= nearest.len().div_ceil(2)).then(|| format!("; did you mean `{nearest}`?"))
}
