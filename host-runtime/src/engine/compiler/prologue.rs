//! Reads the size of a function's native frame from its machine code.
//!
//! wasmtime does not report that size. But each function begins by adding it to the stack's limit
//! and comparing the sum with the stack pointer, so it is the operand of that addition.

/// The size of a frame whose check we find but cannot read. It fits no limit.
const UNKNOWN: usize = usize::MAX;

/// Whether each function's frame is within its limit, if it has one.
pub fn frames_fit(module: &wasmtime::Module, limits: &[Option<usize>]) -> bool {
    let code =
        |function: wasmtime::ModuleFunction| &module.text()[function.offset..][..function.len];
    let frames: Vec<_> = module.functions().map(code).map(frame_bytes).collect();
    let mut limited =
        frames.iter().zip(limits).filter_map(|(bytes, limit)| Some((*bytes, (*limit)?)));
    // A function that needs no stack has no check. If none seems to have one, we cannot read them.
    let is_readable = frames.iter().any(Option::is_some);
    limited.all(|(bytes, limit)| is_readable && bytes.unwrap_or(0) <= limit)
}

/// The bytes that a function takes from the stack, without its own arguments.
fn frame_bytes(code: &[u8]) -> Option<usize> {
    match std::env::consts::ARCH {
        "x86_64" => x86_64(code),
        "aarch64" => aarch64(code),
        _ => None,
    }
}

fn x86_64(code: &[u8]) -> Option<usize> {
    // push rbp; mov rbp, rsp; mov r10, [context + _]; mov r10, [r10 + _]
    let [0x55, 0x48, 0x89, 0xe5, 0x4c, 0x8b, _, _, 0x4d, 0x8b, 0x52, _, rest @ ..] = code else {
        return None;
    };
    // A large frame checks the limit itself first: cmp r10, rsp; ja _
    let ([0x4c, 0x3b, 0xd4, 0x0f, 0x87, _, _, _, _, rest @ ..] | rest) = rest;
    // add r10, _
    match *rest {
        [0x49, 0x83, 0xc2, bytes, ..] => Some(bytes.into()),
        [0x49, 0x81, 0xc2, a, b, c, d, ..] => Some(u32::from_le_bytes([a, b, c, d]) as usize),
        _ => Some(UNKNOWN),
    }
}

fn aarch64(code: &[u8]) -> Option<usize> {
    const PROLOGUE_INSTRUCTIONS: usize = 12;
    let mut x17 = None;
    for word in code.as_chunks().0.iter().take(PROLOGUE_INSTRUCTIONS) {
        let word = u32::from_le_bytes(*word) as usize;
        let half = (word >> 5 & 0xffff) << (16 * (word >> 21 & 1));
        match word {
            // add x16, x16, #_
            _ if word & 0xff80_03ff == 0x9100_0210 => {
                return Some((word >> 10 & 0xfff) << (12 * (word >> 22 & 1)));
            }
            // movz x17, #_; movk x17, #_
            _ if word & 0x7fc0_001f == 0x5280_0011 => x17 = Some(half),
            _ if word & 0x7fc0_001f == 0x7280_0011 => x17 = x17.map(|low| low | half),
            // orr x17, xzr, #_, for a size that is one run of ones
            _ if word & 0xffc0_03ff == 0xb240_03f1 => {
                let ones = usize::MAX >> (63 - (word >> 10 & 63));
                x17 = Some(ones.rotate_right(word as u32 >> 16 & 63));
            }
            // add x16, x16, x17
            0x8b31_6210 => return Some(x17.unwrap_or(UNKNOWN)),
            _ => {}
        }
    }
    None
}

#[test]
fn the_frames_of_code_that_was_compiled_for_arm_are_read() {
    let samples = include_str!("../../../tests/samples/arm-prologues.txt");
    for (bytes, code) in samples.lines().filter_map(|line| line.split_once('\t')) {
        assert_eq!(aarch64(&hex::decode(code).unwrap()), bytes.parse().ok(), "{code}");
    }
}
