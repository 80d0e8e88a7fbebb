//! The outcomes of a write's decisions that inference has tried. A write with any other drops everything.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use serde::Deserialize;

use super::DeclaredTags;

/// In order. As text, it is the gaps between them in bincode, and that in base64.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "String")]
pub struct Tried(pub Vec<u32>);

impl Tried {
    /// `outcomes` are in order too.
    pub fn covers(&self, outcomes: &[u32]) -> bool {
        let mut tried = self.0.iter();
        outcomes.iter().all(|outcome| tried.find(|it| *it >= outcome) == Some(outcome))
    }
}

impl fmt::Display for Tried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let gaps: Vec<u32> =
            self.0.iter().scan(0, |last, it| Some(it - std::mem::replace(last, *it))).collect();
        let bytes =
            bincode::encode_to_vec(gaps, bincode::config::standard()).map_err(|_| fmt::Error)?;
        f.write_str(&BASE64.encode(bytes))
    }
}

impl TryFrom<String> for Tried {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let decode = || {
            let bytes = BASE64.decode(text.trim()).ok()?;
            let config =
                bincode::config::standard().with_limit::<{ 4 * DeclaredTags::MAX_BYTES }>();
            let (mut outcomes, length): (Vec<u32>, _) =
                bincode::decode_from_slice(&bytes, config).ok()?;
            outcomes
                .iter_mut()
                .try_fold(0_u32, |last, gap| last.checked_add(*gap).inspect(|it| *gap = *it))?;
            (length == bytes.len()).then_some(Self(outcomes))
        };
        decode().ok_or("`tried` is damaged; `replica tags` writes it")
    }
}
