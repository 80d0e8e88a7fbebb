//! Hits and latency over a run, in bounded memory.

use super::tally::{LEVELS, Samples};

const MAX_SPANS: usize = 60;

/// Some queries in a row.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub queries: u64,
    pub hits: [u64; LEVELS.len()],
    pub nanoseconds: [u64; LEVELS.len()],
}

impl Span {
    fn join(mut self, other: &Self) -> Self {
        self.queries += other.queries;
        for level in 0..LEVELS.len() {
            self.hits[level] += other.hits[level];
            self.nanoseconds[level] += other.nanoseconds[level];
        }
        self
    }
}

#[derive(Default)]
pub struct Timeline {
    pub spans: Vec<Span>,
    /// How often the spans have been joined in pairs.
    doublings: u32,
}

impl Timeline {
    pub fn add(&mut self, samples: &Samples) {
        let hits = samples.map(|sample| sample.is_hit.into());
        let query =
            Span { queries: 1, hits, nanoseconds: samples.map(|sample| sample.nanoseconds) };
        if let Some(last) = self.spans.last_mut().filter(|last| last.queries < 1 << self.doublings)
        {
            *last = last.join(&query);
            return;
        }
        if self.spans.len() == MAX_SPANS {
            self.spans = self
                .spans
                .chunks(2)
                .map(|pair| pair.iter().fold(Span::default(), Span::join))
                .collect();
            self.doublings += 1;
        }
        self.spans.push(query);
    }
}
