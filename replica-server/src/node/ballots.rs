//! Compares this replica's hashes at checkpoints with those of the others.
//!
//! Nobody knows how many replicas there are, so each counts the votes that it sees, its own included.
//! It is in doubt while another hash has as many as its own, and until more agree with it.

use std::collections::{HashMap, VecDeque};

use super::body::{Hash, ReplicaId};

/// A vote can land after the next checkpoint.
const OPEN_BALLOTS: usize = 4;
const MAX_VOTERS: usize = 10_000;

pub struct Ballots {
    me: ReplicaId,
    open: VecDeque<(u64, HashMap<ReplicaId, Hash>)>,
    doubt: Option<Doubt>,
}

#[derive(Clone, Copy)]
pub struct Doubt {
    height: u64,
    own: Hash,
    agreeing: usize,
    rival: Hash,
    differing: usize,
}

impl Doubt {
    pub fn is_outvoted(self) -> bool {
        self.differing > self.agreeing
    }

    pub fn describe(self) -> String {
        let short = |hash: Hash| hex::encode(&hash[..8]);
        format!(
            "the state differs from that of other replicas at height {}: {} with this one have hash \
             {}, and {} have {}",
            self.height,
            self.agreeing,
            short(self.own),
            self.differing,
            short(self.rival),
        )
    }
}

impl Ballots {
    pub fn new(me: ReplicaId) -> Self {
        Self { me, open: VecDeque::new(), doubt: None }
    }

    pub fn doubt(&self) -> Option<Doubt> {
        self.doubt
    }

    /// Whether another replica has voted at the last checkpoint.
    pub fn has_peers(&self) -> bool {
        self.open.back().is_some_and(|(_, votes)| votes.len() > 1)
    }

    pub fn is_open(&self, height: u64) -> bool {
        self.open.iter().any(|(open, _)| *open == height)
    }

    /// Whether another replica has the same hash at that height.
    pub fn is_confirmed(&self, height: u64) -> bool {
        let agree =
            |votes: &HashMap<_, _>| votes.values().filter(|it| **it == votes[&self.me]).count() > 1;
        self.open.iter().any(|(open, votes)| *open == height && agree(votes))
    }

    pub fn open(&mut self, height: u64, own: Hash) {
        if self.open.len() == OPEN_BALLOTS {
            self.open.pop_front();
        }
        self.open.push_back((height, HashMap::from([(self.me, own)])));
    }

    pub fn count(&mut self, height: u64, voter: ReplicaId, hash: Hash) {
        let Some((_, votes)) = self.open.iter_mut().find(|(open, _)| *open == height) else {
            return;
        };
        if votes.len() < MAX_VOTERS {
            votes.entry(voter).or_insert(hash);
        }
        if self.doubt.is_some_and(|doubt| doubt.height > height) {
            return;
        }
        let mut tally = HashMap::new();
        votes.values().for_each(|hash| *tally.entry(*hash).or_insert(0) += 1);
        let own = votes[&self.me];
        let agreeing = tally.remove(&own).unwrap_or(0);
        match tally.into_iter().max_by_key(|(_, count)| *count) {
            Some((rival, differing)) if differing >= agreeing => {
                self.doubt = Some(Doubt { height, own, agreeing, rival, differing });
            }
            _ if agreeing > 1 => self.doubt = None,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OURS: Hash = [1; 32];
    const THEIRS: Hash = [2; 32];

    fn after(votes: &[Hash]) -> Ballots {
        let mut ballots = Ballots::new(0);
        ballots.open(10, OURS);
        (1..).zip(votes).for_each(|(voter, hash)| ballots.count(10, voter, *hash));
        ballots
    }

    #[test]
    fn a_wrong_replica_that_votes_first_stops_the_right_ones_only_until_they_agree() {
        assert!(!after(&[THEIRS]).doubt().unwrap().is_outvoted());
        assert!(after(&[THEIRS, OURS]).doubt().is_none());
    }

    #[test]
    fn only_another_replicas_vote_confirms_a_state() {
        assert!(!after(&[]).has_peers() && !after(&[]).is_confirmed(10));
        assert!(after(&[THEIRS]).has_peers() && !after(&[THEIRS]).is_confirmed(10));
        assert!(after(&[OURS]).is_confirmed(10) && !after(&[OURS]).is_confirmed(20));
    }

    #[test]
    fn two_against_one_is_outvoted() {
        assert!(after(&[THEIRS, THEIRS]).doubt().unwrap().is_outvoted());
    }

    #[test]
    fn a_repeated_vote_counts_once() {
        let mut ballots = after(&[THEIRS]);
        ballots.count(10, 1, THEIRS);
        assert!(!ballots.doubt().unwrap().is_outvoted());
    }

    #[test]
    fn doubt_outlasts_a_checkpoint_at_which_nobody_agrees() {
        let mut ballots = after(&[THEIRS]);
        ballots.open(20, OURS);
        ballots.count(20, 0, OURS);
        assert!(ballots.doubt().is_some());
        ballots.count(20, 7, OURS);
        assert!(ballots.doubt().is_none());
    }

    #[test]
    fn late_agreement_on_an_older_state_clears_no_doubt() {
        let mut ballots = after(&[]);
        ballots.open(20, OURS);
        ballots.count(20, 1, THEIRS);
        ballots.count(10, 2, OURS);
        assert!(ballots.doubt().is_some());
    }
}
