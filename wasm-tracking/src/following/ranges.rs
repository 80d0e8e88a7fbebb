//! The range of times, and of balances, over which an execution goes the same way.
//!
//! Followed code reports what it does with those values, and gets a [handle](crate::handle) for each
//! that it makes of them. A [`Slack`] on such a value is carried back to the input that it was made from,
//! and narrows the input's own.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::movement::{Derivation, Slack};
use crate::handle::{self, Handle};
use crate::marks;

/// Past this, a value is pinned rather than followed.
const MAX_DERIVATIONS: u8 = 32;
const FIRST_DERIVED: usize = 3;

/// In nanoseconds. A pin that leaves a longer range than this costs few hits.
pub const SHORT_SPAN: u64 = 10_000_000_000;

// As many instructions take about as long.
const STEP_COST: u64 = 120;
const SHORTCUT_COST: u64 = 40;

#[derive(Clone, Copy)]
struct Derived {
    parent: Handle,
    derivation: Derivation,
    /// The second operand of a bitwise operation, if that moves too.
    other: Option<(Handle, Derivation)>,
    /// How many derivations lead from the input to it.
    depth: u8,
    /// The span of the input over which it does not move. That is long for a quotient.
    coarseness: u64,
    /// What is still to be carried back.
    held: Option<Slack>,
}

/// The times and balances at which an execution would have gone the same way.
#[derive(Clone, Default)]
pub struct Ranges {
    /// The time's and the balance's. The default makes every read exact.
    inputs: [Slack; 2],
    derived: Vec<Derived>,
    /// A loop makes the same value again and again, and gets the same handle for it.
    handles: BTreeMap<(Handle, Derivation), Handle>,
    /// A value on its way to a caller. Unless that claims it, it has escaped, and gets pinned.
    offered: Handle,
    /// Probes cost the module nothing, so their work has a bound of its own.
    work_left: u32,
    effort: u64,
    has_given_up: bool,
    /// The time's slack if only pins narrowed it, and no comparisons.
    after_pins: Slack,
    pub(super) uncounted: u64,
}

impl Ranges {
    pub(super) fn following(time: u64, balance: u128, work: u32) -> Self {
        // Only the 64-bit call is followed, and it traps for a larger balance.
        let balance = u64::try_from(balance).map_or(Slack::NONE, Slack::unwrapped);
        let time = Slack::unwrapped(time);
        Self { inputs: [time, balance], after_pins: time, work_left: work, ..Self::default() }
    }

    /// The range around the time at which it ran.
    pub fn times(&self, now: u64) -> RangeInclusive<u64> {
        now.saturating_sub(self.inputs[0].down)..=now.saturating_add(self.inputs[0].up)
    }

    /// The range around the balance with which it ran.
    pub fn balances(&self, balance: u128) -> RangeInclusive<u128> {
        let Slack { down, up } = self.inputs[1];
        balance.saturating_sub(down.into())..=balance.saturating_add(up.into())
    }

    /// The length of the range of times, less one nanosecond.
    pub fn time_span(&self) -> u64 {
        self.inputs[0].span()
    }

    /// The same, if only pins and giving up had narrowed the range.
    pub(super) fn span_after_pins(&self) -> u64 {
        self.after_pins.span()
    }

    /// Whether a pin has left so short a range of times that following more values could pay.
    pub fn is_time_pinned(&self) -> bool {
        self.work_left > 0 && self.span_after_pins() < SHORT_SPAN
    }

    /// What the probes have cost, in instructions that take as long. It is the same on every machine.
    pub fn effort(&self) -> u64 {
        self.effort
    }

    /// By how much the count of instructions can differ within the ranges. That is zero unless
    /// [big numbers are followed](crate::Tracker::following_big_numbers).
    pub fn uncounted_instructions(&self) -> u64 {
        self.uncounted
    }

    /// Whether a limit has made every read exact.
    pub fn has_given_up(&self) -> bool {
        self.has_given_up
    }

    /// Makes every read exact.
    pub fn give_up(&mut self) {
        (self.inputs, self.after_pins) = ([Slack::NONE; 2], Slack::NONE);
        (self.work_left, self.has_given_up) = (0, true);
    }

    /// Returns whether values are still followed.
    pub(super) fn spend(&mut self, work: u32) -> bool {
        match self.work_left {
            0 => return false,
            left if left <= work => self.give_up(),
            _ => self.work_left -= work,
        }
        self.effort += u64::from(work) * STEP_COST;
        self.work_left > 0
    }

    pub(super) fn give(&mut self, handle: Handle) {
        let unclaimed = std::mem::replace(&mut self.offered, handle);
        self.pin(unclaimed);
    }

    pub(super) fn take(&mut self) -> Handle {
        if self.spend(1) { std::mem::take(&mut self.offered) } else { 0 }
    }

    fn get(&self, handle: Handle) -> Option<&Derived> {
        Some(&self.derived[handle::index(handle).checked_sub(FIRST_DERIVED)?])
    }

    /// What the value is made from, and how.
    pub(super) fn origin(&self, handle: Handle) -> Option<(Handle, Derivation)> {
        self.get(handle)
            .filter(|_| !handle::is_scrambled(handle))
            .map(|it| (it.parent, it.derivation))
    }

    /// The span of the input over which the value does not move. A constant's is the longest.
    pub(super) fn coarseness(&self, handle: Handle) -> u64 {
        if handle == 0 { u64::MAX } else { self.get(handle).map_or(0, |value| value.coarseness) }
    }

    /// The span of the input over which the value stays within `slack`.
    pub(super) fn span_within(&self, handle: Handle, slack: Slack) -> u64 {
        let ancestors = std::iter::successors(self.get(handle), |value| self.get(value.parent));
        ancestors.fold(slack, |slack, value| value.derivation.carry_back(slack)).span()
    }

    pub(super) fn derive(&mut self, parent: Handle, derivation: Derivation) -> Handle {
        if let Some(known) = self.handles.get(&(parent, derivation)) {
            return *known;
        }
        let handle = self.derive_anew(parent, derivation, None);
        if handle != 0 {
            self.handles.insert((parent, derivation), handle);
        }
        handle
    }

    pub(super) fn derive_anew(
        &mut self,
        parent: Handle,
        derivation: Derivation,
        other: Option<(Handle, Derivation)>,
    ) -> Handle {
        let parents = [parent, other.map_or(parent, |(other, _)| other)];
        let [first, second] = parents.map(|it| self.get(it).map_or(0, |value| value.depth));
        let (depth, index) = (first.max(second) + 1, FIRST_DERIVED + self.derived.len());
        if parent == 0 || index == handle::INDICES || depth > MAX_DERIVATIONS {
            parents.into_iter().for_each(|parent| self.pin(parent));
            return 0;
        }
        self.spend(2 + u32::from(depth));
        let coarseness = self.span_within(parent, derivation.carry_back(Slack::NONE));
        let coarseness =
            other.map_or(coarseness, |(other, _)| coarseness.min(self.coarseness(other)));
        self.derived.push(Derived { parent, derivation, other, depth, coarseness, held: None });
        let [first, second] = parents.map(handle::fixed_bits);
        let is_scrambled =
            handle::is_scrambled(parent) || matches!(derivation, Derivation::Scrambled { .. });
        handle::new(index, derivation.fixed_bits(first.min(second)), is_scrambled)
    }

    /// Keeps the value as it is.
    pub(super) fn pin(&mut self, handle: Handle) {
        self.narrow(handle, Slack::NONE);
    }

    /// Keeps the value within `slack`, by the end of the execution.
    pub(super) fn hold(&mut self, handle: Handle, slack: Slack) {
        match handle::index(handle) {
            // What is carried back through such a value loses much, so an inspection must see it.
            _ if handle::is_scrambled(handle) => self.narrow(handle, slack),
            0 => {}
            index => self.hold_at(index, slack),
        }
    }

    fn hold_at(&mut self, index: usize, slack: Slack) {
        let held = match index.checked_sub(FIRST_DERIVED) {
            Some(derived) => self.derived[derived].held.get_or_insert(slack),
            None => &mut self.inputs[index - 1],
        };
        *held = held.and(slack);
    }

    /// Narrows the input's range at once, so that the value stays within `slack`.
    fn narrow(&mut self, mut handle: Handle, mut slack: Slack) {
        while handle != 0 && self.spend(1) {
            let Some(&Derived { parent, derivation, other, .. }) = self.get(handle) else {
                if handle == handle::TIME {
                    self.after_pins = self.after_pins.and(slack);
                }
                return self.hold_at(handle::index(handle), slack);
            };
            if let Some((other, derivation)) = other {
                self.narrow(other, derivation.carry_back(slack));
            }
            (handle, slack) = (parent, derivation.carry_back(slack));
        }
    }

    /// Takes over what the rewritten code has held by itself, and carries every hold back.
    pub(super) fn finish(&mut self, marks: &mut [u8]) {
        // A value comes after those that it is made from.
        for index in (1..FIRST_DERIVED + self.derived.len()).rev() {
            let [down, up] = marks::take_hold(marks, index);
            if down | up != 0 {
                self.hold_at(index, Slack { down: !down, up: !up });
            }
            if let Some(Derived { parent, derivation, held: Some(slack), .. }) =
                index.checked_sub(FIRST_DERIVED).and_then(|_| self.derived.pop())
            {
                self.hold(parent, derivation.carry_back(slack));
            }
        }
        self.handles.clear();
        self.effort += marks::take_hold(marks, 0)[0] * SHORTCUT_COST;
    }
}
