//! Writes the file of tags, with the evidence for each rule.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};

use super::inputs::{Root, ValuePath};
use super::link::{Condition, Equality, Link, MIN_EVIDENCE, Rule};
use super::subject::{Subject, WriterRecord};
use super::trial::{HitCounts, Trial};
use super::verdicts::Verdicts;
use crate::ic::interface::{is_of_framework, toml_key};
use crate::ic::tags::Segment;
use crate::message::Writer;
use crate::text::{clipped, quoted};

const HEADER: &str = "\
# These tags were inferred by experiment. Each rule for a write holds on the paths through the code
# that are in its `tried`, and a write that leaves those drops every entry. They are still no proof,
# so audit the traffic that you serve. A method that is not declared is always safe.";

pub struct File<'a> {
    pub subject: &'a Subject,
    pub verdicts: &'a Verdicts,
    pub trial: Option<&'a Trial>,
}

impl Display for File<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { subject, verdicts, .. } = self;
        let (id, hash) = (subject.id, hex::encode(subject.module.sha256()));
        writeln!(f, "{HEADER}\n#\n# Canister {id}, module {hash}\nversion = 3")?;
        writeln!(f, "code = \"{}\"", hex::encode(subject.module.wasm().code_hash()))?;
        verdicts.declared_queries().try_for_each(|query| self.write_query(f, query))?;

        let mut undeclared = Vec::new();
        for (query, verdict) in subject.queries.iter().zip(&verdicts.queries) {
            let name = format!("query {}", quoted(&query.name));
            undeclared.extend(verdict.as_ref().err().map(|reason| (name, reason)));
        }
        for (writer, verdict) in &verdicts.writers {
            let record = &subject.writers[writer];
            match verdict {
                Ok(_) => self.write_writer(f, writer, record)?,
                Err(_)
                    if matches!(writer, Writer::Method(it) if is_of_framework(it))
                        && record.calls == 0 => {}
                Err(reason) => undeclared.push((writer.to_string(), reason)),
            }
        }
        if !undeclared.is_empty() {
            writeln!(
                f,
                "\n# Undeclared. Any write drops such a query, and such a write drops every query."
            )?;
        }
        undeclared.iter().try_for_each(|(name, reason)| writeln!(f, "# - {name}: {reason}."))?;
        self.trial.map_or(Ok(()), |trial| write_result(f, trial))
    }
}

impl File<'_> {
    /// The rules of the declared writers for this query.
    fn rules_for(&self, query: usize) -> impl Iterator<Item = (&Writer, &Rule)> {
        let writers = self.verdicts.writers.iter();
        writers.filter_map(move |(writer, rules)| Some((writer, rules.as_ref().ok()?.get(&query)?)))
    }

    fn write_query(&self, f: &mut Formatter<'_>, query: usize) -> fmt::Result {
        let (mut tags, mut writers) = (BTreeSet::new(), Vec::new());
        for (writer, rule) in self.rules_for(query) {
            writers.push(writer.to_string());
            match rule {
                Rule::Where(conditions) => {
                    tags.extend(conditions.keys().map(|it| self.tag(query, it, |it| &it.query)));
                }
                _ => _ = tags.insert(self.tag(query, &Vec::new(), |it| &it.query)),
            }
        }
        let declared = self.verdicts.writers.iter().filter(|(_, rules)| rules.is_ok());
        let links =
            declared.filter_map(|(writer, _)| self.subject.writers[writer].links.get(&query));
        let trials: u64 = links.map(|link| link.trials).sum();
        let finding = match writers.is_empty() {
            true => "None changed an answer".to_owned(),
            false => format!("It is invalidated by {}", writers.join(", ")),
        };
        let tags: Vec<_> = tags.iter().map(|tag| format!("\"{tag}\"")).collect();
        writeln!(f, "\n# Asked around {trials} of the trace's declared writes. {finding}.")?;
        writeln!(f, "[queries.{}]", toml_key(&self.subject.queries[query].name))?;
        writeln!(f, "provides = [{}]", tags.join(", "))
    }

    fn write_writer(
        &self,
        f: &mut Formatter<'_>,
        writer: &Writer,
        record: &WriterRecord,
    ) -> fmt::Result {
        let WriterRecord { calls, trials, effective_trials, made_up_trials, .. } = record;
        writeln!(
            f,
            "\n# Experiments on {trials} of its {calls} runs, of which {effective_trials} changed an \
             answer, and on {made_up_trials} made-up runs."
        )?;
        match writer {
            Writer::Method(name) => writeln!(f, "[updates.{}]", toml_key(name))?,
            Writer::Timer => writeln!(f, "[timer]")?,
            _ => writeln!(f, "[heartbeat]")?,
        }
        writeln!(f, "invalidates = [")?;
        for (&query, rule) in self.verdicts.writers[writer].iter().flatten() {
            let Rule::Where(conditions) = rule else {
                let evidence =
                    evidence_for_all(record.links.get(&query).unwrap_or(&Link::default()));
                let tag = self.tag(query, &Vec::new(), |it| &it.write);
                writeln!(f, "    \"{tag}\", # {evidence}")?;
                continue;
            };
            for (condition, changes) in conditions {
                let tag = self.tag(query, condition, |it| &it.write);
                writeln!(f, "    \"{tag}\", # Covers {changes} changed answers.")?;
            }
        }
        writeln!(f, "]\ntried = \"{}\"", record.paths.tried())
    }

    /// The query's name, and then each of its keys with a placeholder of the query or of the write.
    fn tag(
        &self,
        query: usize,
        condition: &Condition,
        side: fn(&Equality) -> &ValuePath,
    ) -> String {
        let name = clipped(&self.subject.queries[query].name, 100);
        // Two queries whose names differ only in such characters share their tags, which is safe.
        let mut tag = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        for equality in condition {
            let (key, place) = (self.path(&equality.query), side(equality));
            let is_optional = place.passes_opt || place.passes_variant;
            let default =
                if is_optional && matches!(place.root, Root::Arg(_)) { " ?? null" } else { "" };
            let key = key.strip_prefix("arg.0.").or(key.strip_prefix("arg.")).unwrap_or(&key);
            let key = key.replace('*', "each");
            tag += &format!(" {key}={{{}{default}}}", self.path(place));
        }
        tag
    }

    fn path(&self, place: &ValuePath) -> String {
        let root = match place.root {
            Root::Caller => "caller".to_owned(),
            Root::Arg(position) => format!("arg.{position}"),
            Root::Init(position) => format!("init.{position}"),
        };
        place.segments.iter().fold(root, |path, segment| match segment {
            Segment::Field(id) => format!("{path}.{}", self.subject.field_name(*id)),
            Segment::Each => path + ".*",
        })
    }
}

fn evidence_for_all(link: &Link) -> String {
    let Link { trials, changing_trials, made_up_changes, .. } = *link;
    match (changing_trials, made_up_changes) {
        (0, 0) => format!(
            "Compared around {trials} runs, and {MIN_EVIDENCE} are needed to rule a change out."
        ),
        (0, _) => format!("Changed by {made_up_changes} made-up runs, and by none of the trace's."),
        _ => format!(
            "Changed by {changing_trials} of {trials} runs, and no value says which answers."
        ),
    }
}

fn write_result(f: &mut Formatter<'_>, trial: &Trial) -> fmt::Result {
    let HitCounts { queries, without_tags, with_tags, ceiling } = trial.total();
    let wrong: u64 = trial.results.values().map(|result| result.wrong_hits).sum();
    let audit = match wrong {
        0 => "none was wrong".to_owned(),
        _ => format!("{wrong} were wrong, so their queries are now undeclared"),
    };
    writeln!(
        f,
        "\n# The audit executed {} hits that rested on tags, and {audit}.",
        trial.audited_hits
    )?;
    if queries == 0 {
        return writeln!(
            f,
            "# The last quarter of the calls has no query, so no hits were measured."
        );
    }
    let [before, after, ceiling] =
        [without_tags, with_tags, ceiling].map(|hits| 100.0 * hits as f64 / queries as f64);
    writeln!(f, "# The last quarter of the calls was not learned from. Of its {queries} queries,")?;
    writeln!(
        f,
        "# {before:.1}% hit without tags and {after:.1}% with these. The ceiling is {ceiling:.1}%."
    )
}
