//! Every `ic0` function: its type, who may call it, and what it makes an answer depend on.
//!
//! The checks and the recording come from here, so no function can leave them out.

use wasmparser::{FuncType, ValType};

use super::Context;

/// What a System API function shows a canister.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Input {
    /// Nothing beyond the query's key, the replica's settings and what the execution did itself.
    Nothing,
    /// Memory or settings, which the state version covers.
    State,
    /// The caller.
    Caller,
    /// The time.
    Time,
    /// The cycle balance.
    Balance,
    /// The certificate, which holds the state and the current minute.
    Certificate,
    /// The canister version, which any update changes.
    Version,
    /// The instruction counter, which any change of the heap can affect.
    Counter,
}

impl Input {
    /// The others count for every execution.
    pub(crate) fn is_recorded(self) -> bool {
        !matches!(self, Self::Nothing | Self::State)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Inputs(u8);

impl Inputs {
    pub fn insert(&mut self, input: Input) {
        self.0 |= 1 << input as u8;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, input: Input) -> bool {
        self.0 & 1 << input as u8 != 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    U32,
    U64,
    Pointer,
}

pub struct SystemFunction {
    pub name: &'static str,
    pub contexts: Context,
    #[cfg(test)]
    letters: &'static [&'static str],
    pub input: Input,
    params: &'static [Type],
    results: &'static [Type],
    is_32_bit_only: bool,
}

impl SystemFunction {
    /// `None` if a module with such a memory may not import it.
    pub fn signature(&self, is_64_bit: bool) -> Option<FuncType> {
        let concrete = |ty: &Type| match ty {
            Type::U64 => ValType::I64,
            Type::Pointer if is_64_bit => ValType::I64,
            _ => ValType::I32,
        };
        let ty = FuncType::new(self.params.iter().map(concrete), self.results.iter().map(concrete));
        (!(is_64_bit && self.is_32_bit_only)).then_some(ty)
    }
}

/// The imports that reveal the time or the balance.
pub fn followed() -> Vec<(&'static str, &'static str)> {
    let functions = FUNCTIONS.iter().filter(|it| matches!(it.input, Input::Time | Input::Balance));
    functions.map(|function| ("ic0", function.name)).collect()
}

pub fn find(name: &str) -> Option<&'static SystemFunction> {
    FUNCTIONS.iter().copied().find(|function| function.name == name)
}

/// Makes a [`SystemFunction`] of each row. The rows name contexts by the specification's letters.
macro_rules! signatures {
    (@context I) => { Context::INIT };
    (@context G) => { Context::PRE_UPGRADE };
    (@context U) => { Context::UPDATE };
    (@context RQ) => { Context::REPLICATED_QUERY };
    (@context NRQ) => { Context::QUERY };
    (@context CQ) => { Context::COMPOSITE_QUERY };
    (@context Ry) => { Context::REPLY };
    (@context Rt) => { Context::REJECT };
    (@context CRy) => { Context::COMPOSITE_REPLY };
    (@context CRt) => { Context::COMPOSITE_REJECT };
    (@context C) => { Context::CLEANUP };
    (@context CC) => { Context::COMPOSITE_CLEANUP };
    (@context F) => { Context::INSPECT };
    (@context T) => { Context::TASK };
    (@context S) => { Context::START };
    (@context ANY) => { Context::ANY };
    (@type u32) => { Type::U32 };
    (@type u64) => { Type::U64 };
    (@type P) => { Type::Pointer };
    ($(
        $name:ident($($param:ident: $type:ident),*) $(-> $result:ident)?
            [$($context:ident)+] $input:ident $(if $only:literal)?;
    )*) => {
        #[allow(non_upper_case_globals)]
        pub mod rows {
            use super::*;
            $(pub const $name: SystemFunction = SystemFunction {
                name: stringify!($name),
                contexts: Context::empty()$(.union(signatures!(@context $context)))+,
                #[cfg(test)]
                letters: &[$(stringify!($context)),+],
                input: Input::$input,
                params: &[$(signatures!(@type $type)),*],
                results: &[$(signatures!(@type $result))?],
                is_32_bit_only: false $(|| $only == 32)?,
            };)*
        }

        const FUNCTIONS: &[&SystemFunction] = &[$(&rows::$name),*];
    };
}

/// Passes the table to the macro `$reader`. One reader makes the signatures, and one the bindings.
///
/// `P` is a pointer or a size, as wide as the memory. `if 32` means for 32-bit memory only.
macro_rules! with_table { ($reader:ident) => { $reader! {
    msg_arg_data_size() -> P [I U RQ NRQ CQ Ry CRy F] Nothing;
    msg_arg_data_copy(dst: P, offset: P, size: P) [I U RQ NRQ CQ Ry CRy F] Nothing;
    msg_caller_size() -> P [ANY] Caller;
    msg_caller_copy(dst: P, offset: P, size: P) [ANY] Caller;
    msg_caller_info_data_size() -> P [U RQ NRQ CQ Ry Rt CRy CRt C CC F] Nothing;
    msg_caller_info_data_copy(dst: P, offset: P, size: P) [U RQ NRQ CQ Ry Rt CRy CRt C CC F] Nothing;
    msg_caller_info_signer_size() -> P [U RQ NRQ CQ Ry Rt CRy CRt C CC F] Nothing;
    msg_caller_info_signer_copy(dst: P, offset: P, size: P) [U RQ NRQ CQ Ry Rt CRy CRt C CC F] Nothing;
    msg_reject_code() -> u32 [Ry Rt CRy CRt C] Nothing;
    msg_reject_msg_size() -> P [Rt CRt] Nothing;
    msg_reject_msg_copy(dst: P, offset: P, size: P) [Rt CRt] Nothing;
    msg_deadline() -> u64 [U RQ NRQ CQ Ry Rt CRy CRt] Nothing;
    msg_reply_data_append(src: P, size: P) [U RQ NRQ CQ Ry Rt CRy CRt] Nothing;
    msg_reply() [U RQ NRQ CQ Ry Rt CRy CRt] Nothing;
    msg_reject(src: P, size: P) [U RQ NRQ CQ Ry Rt CRy CRt] Nothing;
    msg_method_name_size() -> P [F] Nothing;
    msg_method_name_copy(dst: P, offset: P, size: P) [F] Nothing;
    accept_message() [F] Nothing;

    msg_cycles_available() -> u64 [U RQ Ry Rt] Nothing if 32;
    msg_cycles_available128(dst: P) [U RQ Ry Rt] Nothing;
    msg_cycles_refunded() -> u64 [Ry Rt] Nothing if 32;
    msg_cycles_refunded128(dst: P) [Ry Rt] Nothing;
    msg_cycles_accept(max: u64) -> u64 [U RQ Ry Rt] Nothing if 32;
    msg_cycles_accept128(high: u64, low: u64, dst: P) [U RQ Ry Rt] Nothing;
    cycles_burn128(high: u64, low: u64, dst: P) [I G U RQ Ry Rt C T] Balance;
    canister_cycle_balance() -> u64 [ANY] Balance if 32;
    canister_cycle_balance128(dst: P) [ANY] Balance;
    canister_liquid_cycle_balance128(dst: P) [ANY] Balance;
    cost_call(method_size: u64, payload_size: u64, dst: P) [ANY S] Nothing;
    cost_create_canister(dst: P) [ANY S] Nothing;
    cost_http_request(request_size: u64, response_size: u64, dst: P) [ANY S] Nothing;
    cost_http_request_v2(src: P, size: P, dst: P) [ANY S] Nothing;
    cost_sign_with_ecdsa(src: P, size: P, curve: u32, dst: P) -> u32 [ANY S] Nothing;
    cost_sign_with_schnorr(src: P, size: P, algorithm: u32, dst: P) -> u32 [ANY S] Nothing;
    cost_vetkd_derive_key(src: P, size: P, curve: u32, dst: P) -> u32 [ANY S] Nothing;

    call_new(callee: P, callee_size: P, name: P, name_size: P, reply_fun: P, reply_env: P, reject_fun: P, reject_env: P)
        [U CQ Ry Rt CRy CRt T] Nothing;
    call_on_cleanup(fun: P, env: P) [U CQ Ry Rt CRy CRt T] Nothing;
    call_data_append(src: P, size: P) [U CQ Ry Rt CRy CRt T] Nothing;
    call_with_best_effort_response(seconds: u32) [U CQ Ry Rt CRy CRt T] Nothing;
    call_cycles_add(amount: u64) [U Ry Rt T] Balance if 32;
    call_cycles_add128(high: u64, low: u64) [U Ry Rt T] Balance;
    call_perform() -> u32 [U CQ Ry Rt CRy CRt T] Nothing;

    stable_size() -> u32 [ANY S] State if 32;
    stable_grow(pages: u32) -> u32 [ANY S] State if 32;
    stable_write(offset: u32, src: u32, size: u32) [ANY S] State if 32;
    stable_read(dst: u32, offset: u32, size: u32) [ANY S] State if 32;
    stable64_size() -> u64 [ANY S] State;
    stable64_grow(pages: u64) -> u64 [ANY S] State;
    stable64_write(offset: u64, src: u64, size: u64) [ANY S] State;
    stable64_read(dst: u64, offset: u64, size: u64) [ANY S] State;

    canister_self_size() -> P [ANY] Nothing;
    canister_self_copy(dst: P, offset: P, size: P) [ANY] Nothing;
    canister_status() -> u32 [ANY] State;
    canister_version() -> u64 [ANY] Version;
    is_controller(src: P, size: P) -> u32 [ANY S] State;
    env_var_count() -> P [ANY] State;
    env_var_name_size(index: P) -> P [ANY] State;
    env_var_name_copy(index: P, dst: P, offset: P, size: P) [ANY] State;
    env_var_name_exists(name: P, name_size: P) -> u32 [ANY] State;
    env_var_value_size(name: P, name_size: P) -> P [ANY] State;
    env_var_value_copy(name: P, name_size: P, dst: P, offset: P, size: P) [ANY] State;
    subnet_self_size() -> P [ANY] Nothing;
    subnet_self_copy(dst: P, offset: P, size: P) [ANY] Nothing;
    subnet_self_node_count() -> u32 [ANY] Nothing;
    root_key_size() -> P [I G U RQ Ry Rt C T] Nothing;
    root_key_copy(dst: P, offset: P, size: P) [I G U RQ Ry Rt C T] Nothing;
    certified_data_set(src: P, size: P) [I G U Ry Rt T] Nothing;
    data_certificate_present() -> u32 [ANY] Nothing;
    data_certificate_size() -> P [NRQ CQ] Certificate;
    data_certificate_copy(dst: P, offset: P, size: P) [NRQ CQ] Certificate;
    time() -> u64 [ANY] Time;
    global_timer_set(time: u64) -> u64 [I G U Ry Rt C T] State;
    performance_counter(kind: u32) -> u64 [ANY S] Counter;
    in_replicated_execution() -> u32 [ANY S] Nothing;
    debug_print(src: P, size: P) [ANY S] Nothing;
    trap(src: P, size: P) [ANY S] Nothing;
} } }

pub(crate) use with_table;
with_table!(signatures);

#[cfg(test)]
mod tests {
    use super::*;

    fn manual_row(function: &SystemFunction) -> String {
        let contexts = function.letters.join(" ").replace("ANY", "*").replace('S', "s");
        let note = if function.is_32_bit_only { " (32-bit)" } else { "" };
        let input = format!("{:?}", function.input).to_lowercase();
        format!("| `{}`{note} | `{contexts}` | {input} |", function.name)
    }

    #[test]
    fn the_manual_lists_each_function_as_the_table_does() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/developer/system-api.md");
        let manual = std::fs::read_to_string(path).unwrap();
        let section =
            manual.split("\n## ").find(|section| section.starts_with("Functions")).unwrap();
        let listed: Vec<_> = section.lines().filter(|line| line.starts_with("| `")).collect();
        let rows: Vec<_> = FUNCTIONS.iter().copied().map(manual_row).collect();

        assert!(listed == rows, "docs/developer/system-api.md should list:\n{}", rows.join("\n"));
    }
}
