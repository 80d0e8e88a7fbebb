//! A handle is the host's name for how a value *moves*: by how much it would differ, modulo
//! 2<sup>64</sup>, at each other time or balance. Rewritten code reads its parts too.

/// Zero stands for any value that is the same throughout the range.
pub type Handle = u32;

/// The bits below this say how many low bits of the value never move. Its index follows.
pub const INDEX_SHIFT: u32 = 6;
pub const INDICES: usize = 1 << 16;
/// Set if two values with this handle may move differently. From here up, only the host can use a handle.
pub const SCRAMBLED: Handle = 1 << 29;
/// Set if the rest is the number of a mixture of bytes.
pub const MIXTURE: Handle = 1 << 30;
/// Set in the host's answer if it follows a call as one step.
pub const ACCEPTED: Handle = 1 << 31;

pub const TIME: Handle = new(1, 0, false);
pub const BALANCE: Handle = new(2, 0, false);

pub const fn new(index: usize, fixed_bits: u32, is_scrambled: bool) -> Handle {
    let fixed_bits = if fixed_bits < u64::BITS { fixed_bits } else { u64::BITS - 1 };
    (index as Handle) << INDEX_SHIFT | fixed_bits | if is_scrambled { SCRAMBLED } else { 0 }
}

pub fn index(handle: Handle) -> usize {
    (handle >> INDEX_SHIFT) as usize % INDICES
}

pub fn fixed_bits(handle: Handle) -> u32 {
    handle % (1 << INDEX_SHIFT)
}

pub fn is_scrambled(handle: Handle) -> bool {
    handle & SCRAMBLED != 0
}

pub fn move_alike(one: Handle, other: Handle) -> bool {
    one == other && !is_scrambled(one)
}
