//! The findings that one method's tally shows.

use std::cmp::Reverse;

use bytesize::ByteSize;
use candid::Principal;
use host_runtime::{Cause, Input};

use super::{Finding, Lint, MIN_SHARE, matters};
use crate::explain::read_site::ReadSite;
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses, Site, Split};
use crate::terminal::{clipped, grouped, listed};

/// Any method's first few calls have new keys.
const MIN_CALLS_TO_JUDGE_KEYS: u64 = 20;

pub struct Checks<'a> {
    pub study: &'a Study,
    pub canister: Principal,
    pub name: &'a str,
    pub method: &'a Method,
}

impl Checks<'_> {
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        let findings = [
            self.failing_query(),
            self.needless_read(Cause::Time, Input::Time),
            self.needless_read(Cause::Balance, Input::Balance),
            self.clock_in_reply(),
            self.balance_in_reply(),
            self.keys_never_repeat(),
            self.reply_too_large(),
        ];
        findings.into_iter().flatten()
    }

    fn needless_read(&self, cause: Cause, input: Input) -> Option<Finding> {
        let misses = self.method.tally.misses(cause);
        if !self.matters(misses.same) || misses.same.count < misses.changed.count {
            return None;
        }
        let same = match misses.changed.count {
            0 => "every time".to_owned(),
            _ => format!("{} times", grouped(misses.same.count)),
        };
        let help = match input {
            Input::Time => {
                "move the call into the branch that uses it; for a deadline, let a timer set a flag"
            }
            _ => "move the call into the branch that uses it, or into a query of its own",
        };
        let message = format!("`{}` reads the {cause}, and its answer stays the same", self.name);
        let evidence = format!(
            "{} missed because the {cause} had moved, with the same answer {same}",
            self.of_calls(misses.all().count),
        );
        let reads = ReadSite::list(self.study, self.method, |site| {
            site.read.input == input && site.misses.same.count > 0
        });
        let finding = self.finding(Lint::NeedlessRead, misses.same, message, evidence, help);
        Some(self.with_urls(cause, Finding { reads, ..finding }))
    }

    fn clock_in_reply(&self) -> Option<Finding> {
        let message = format!("the answer of `{}` changes with the clock", self.name);
        let help = "drop the field that holds the time, or give it a query of its own";
        let when = "when only the time had moved";
        self.in_reply(Lint::ClockInReply, (Cause::Time, Input::Time), message, when, help)
    }

    fn balance_in_reply(&self) -> Option<Finding> {
        let message = format!("the answer of `{}` changes with the cycle balance", self.name);
        let help = "keep the balance out of what clients poll; a controller can read it with \
            `canister_status`";
        let when = "after the balance had moved, as it does with each charge";
        self.in_reply(Lint::BalanceInReply, (Cause::Balance, Input::Balance), message, when, help)
    }

    fn in_reply(
        &self,
        kind: Lint,
        (cause, input): (Cause, Input),
        message: String,
        when: &str,
        help: &str,
    ) -> Option<Finding> {
        let Split { changed, same, .. } = self.method.tally.misses(cause);
        let evidence = format!("{} got a new answer {when}", self.of_calls(changed.count));
        let is_blamed = |site: &Site| site.read.input == input && site.misses.changed.count > 0;
        // A query for nothing but that number is what the help asks for.
        let is_mixed = self.method.mixed_with_data.contains(&cause);
        (is_mixed && self.matters(changed) && changed.count > same.count).then(|| {
            let reads = ReadSite::list(self.study, self.method, is_blamed);
            self.with_urls(
                cause,
                Finding { reads, ..self.finding(kind, changed, message, evidence, help) },
            )
        })
    }

    fn with_urls(&self, cause: Cause, mut finding: Finding) -> Finding {
        let mut urls: Vec<_> =
            self.method.urls.iter().filter(|((it, _), _)| *it == cause).collect();
        urls.sort_by_key(|(_, misses)| Reverse(**misses));
        let urls = urls.iter().map(|((_, path), misses)| format!("{path} ({})", grouped(**misses)));
        finding
            .evidence
            .extend((urls.len() > 0).then(|| format!("those calls were for {}", listed(urls))));
        finding
    }

    fn failing_query(&self) -> Option<Finding> {
        let (count, first) =
            self.method.failures.as_ref().filter(|it| 2 * it.0 > self.method.tally.calls)?;
        let message = format!("`{}` mostly fails, and its hits are cached rejects", self.name);
        let evidence = format!(
            "{} were rejected, first with: {}",
            self.of_calls(*count),
            clipped(first.message(), 300)
        );
        let help = "fix the call or the canister, since a reject shows nothing of what a reply reads; if it \
            is meant to fail, give --skip-method";
        Some(self.finding(Lint::FailingQuery, Misses::default(), message, evidence, help))
    }

    fn keys_never_repeat(&self) -> Option<Finding> {
        let (calls, first) = (self.method.tally.calls, self.method.tally.misses(Cause::Cold).first);
        // New keys with new answers, as for the files of a page, are as they should be.
        let is_needless = 2 * self.method.new_keys_with_old_answers > first.count;
        if calls < MIN_CALLS_TO_JUDGE_KEYS
            || (calls - first.count) * MIN_SHARE > calls
            || !is_needless
        {
            return None;
        }
        let reads_caller = self.method.sites.iter().any(|site| site.read.input == Input::Caller);
        let help = match (self.method.new_arguments * 2 > calls, reads_caller) {
            (true, _) => {
                "take nonces and timestamps out of the argument, and round offsets to whole pages"
            }
            (false, false) => {
                "it never reads the caller, so call it anonymously and all users share one entry"
            }
            (false, true) => {
                "move what is the same for all callers into a query that they call anonymously"
            }
        };
        let message = format!("`{}` is hardly ever asked the same thing twice", self.name);
        let evidence = format!(
            "{} were the first with their caller and argument; {} had a new argument, and {} an earlier call's answer",
            self.of_calls(first.count),
            grouped(self.method.new_arguments),
            grouped(self.method.new_keys_with_old_answers),
        );
        Some(self.finding(Lint::KeysNeverRepeat, first, message, evidence, help))
    }

    fn reply_too_large(&self) -> Option<Finding> {
        let Method { too_large, largest_unstored, .. } = *self.method;
        let message = format!("the reply of `{}` is too large to store", self.name);
        let size = ByteSize(largest_unstored as u64);
        let evidence = format!(
            "{} had a reply that was not stored, of up to {size}",
            self.of_calls(too_large.count)
        );
        let help = "return it in pages, or raise --entry-limit or --capacity";
        (too_large.count > 0)
            .then(|| self.finding(Lint::ReplyTooLarge, too_large, message, evidence, help))
    }

    fn matters(&self, misses: Misses) -> bool {
        matters(misses, self.method.tally.calls)
    }

    fn of_calls(&self, count: u64) -> String {
        format!("{} of {} calls", grouped(count), grouped(self.method.tally.calls))
    }

    fn finding(
        &self,
        kind: Lint,
        avoidable: Misses,
        message: String,
        evidence: String,
        help: &str,
    ) -> Finding {
        Finding {
            method: Some(self.name.to_owned()),
            evidence: vec![evidence],
            ..Finding::new(kind, self.study.name(self.canister), message, help, avoidable)
        }
    }
}
