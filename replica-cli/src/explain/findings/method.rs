//! The findings that one method's tally shows.

use bytesize::ByteSize;
use candid::Principal;
use host_runtime::{Cause, Input};

use super::{Finding, Lint, MIN_SHARE, matters};
use crate::explain::read_site::ReadSite;
use crate::explain::study::Study;
use crate::explain::tally::{Method, Misses, Site, Split};
use crate::terminal::grouped;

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
        Some(Finding {
            reads,
            ..self.finding(Lint::NeedlessRead, misses.same, message, evidence, help)
        })
    }

    fn clock_in_reply(&self) -> Option<Finding> {
        let message = format!("the answer of `{}` changes with the clock", self.name);
        let help = "drop the field that holds the time, or give it a query of its own";
        let when = "when only the time had moved";
        // A query for nothing but the time is what the help asks for.
        self.in_reply(Lint::ClockInReply, (Cause::Time, Input::Time), message, when, help)
            .filter(|_| self.method.mixes_clock_and_data)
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
        (self.matters(changed) && changed.count > same.count).then(|| Finding {
            reads: ReadSite::list(self.study, self.method, is_blamed),
            ..self.finding(kind, changed, message, evidence, help)
        })
    }

    fn keys_never_repeat(&self) -> Option<Finding> {
        let (calls, first) = (self.method.tally.calls, self.method.tally.misses(Cause::Cold).first);
        if calls < MIN_CALLS_TO_JUDGE_KEYS || (calls - first.count) * MIN_SHARE > calls {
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
            "{} were the first with their caller and argument, and {} had a new argument",
            self.of_calls(first.count),
            grouped(self.method.new_arguments),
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
