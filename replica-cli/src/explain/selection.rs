//! Which queries a report counts.

use anyhow::{Result, bail};
use host_runtime::is_of_framework;

use crate::terminal::{self, suggestion};

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Methods")]
pub struct Selection {
    /// Count only these queries; a name may end in * [default: all but a framework's own]
    #[arg(long = "method", value_name = "NAME", value_delimiter = ',')]
    chosen: Vec<String>,
    /// Leave these queries out
    #[arg(long = "skip-method", value_name = "NAME", value_delimiter = ',')]
    skipped: Vec<String>,
}

fn matches(pattern: &str, method: &str) -> bool {
    let pattern = pattern.trim();
    pattern.strip_suffix('*').map_or(method == pattern, |start| method.starts_with(start))
}

impl Selection {
    pub fn counts(&self, method: &str, is_of_tool: bool) -> bool {
        let is_in = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, method));
        // A framework's methods are constant, and a tool's queries are not the app's.
        let is_chosen = if self.chosen.is_empty() {
            !is_of_framework(method) && !is_of_tool
        } else {
            is_in(&self.chosen)
        };
        is_chosen && !is_in(&self.skipped)
    }

    /// A typo must not let a check pass on fewer methods than were meant.
    pub fn check(&self, queries: &[&str]) -> Result<()> {
        let unmatched = |pattern: &String| {
            let hint = || suggestion(pattern, queries.iter().copied()).unwrap_or_default();
            let is_unmatched = !queries.iter().any(|method| matches(pattern, method));
            is_unmatched.then(|| format!("no query matches `{pattern}`{}", hint()))
        };
        for cause in self.skipped.iter().filter_map(unmatched) {
            terminal::warning(format_args!("--skip-method: {cause}"));
        }
        match self.chosen.iter().find_map(unmatched) {
            Some(cause) => bail!("--method: {cause}"),
            None => Ok(()),
        }
    }
}
