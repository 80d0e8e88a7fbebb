use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use candid::CandidType;
use candid::utils::ArgumentEncoder;
use host_runtime::{
    Answer, Call, Install, Log, Module, Outcome, Principal, Protocol, Reject, Replica,
    ReplicaBuilder, Response, Rules, Tracking,
};
use ic_management_canister_types::{
    CanisterIdRecord, CanisterInstallMode, CanisterSettings, CanisterStatusResult, InstallCodeArgs,
    UpdateSettingsArgs,
};
use serde::de::DeserializeOwned;

pub const START: u64 = 1_700_000_000_000_000_000;
pub const SECOND: Duration = Duration::from_secs(1);
pub const NANOSECOND: Duration = Duration::from_nanos(1);
/// When the event starts: ten seconds in.
pub const EVENT_START: u64 = START + 10_000_000_000;
pub const ALICE: Principal = Principal::from_slice(b"alice");
pub const BOB: Principal = Principal::from_slice(b"bob");

pub fn module(name: &'static str) -> Module {
    static MODULES: LazyLock<Mutex<HashMap<&str, Module>>> = LazyLock::new(Mutex::default);
    let known = MODULES.lock().unwrap().get(name).cloned();
    known.unwrap_or_else(|| {
        let module = Module::new(test_canisters::wasm(name)).unwrap();
        MODULES.lock().unwrap().insert(name, module.clone());
        module
    })
}

/// What a test canister needs to be installed.
pub fn install(name: &'static str) -> Install {
    let install = Install::new(&module(name));
    match name {
        "event" | "event-lto" => install.candid((EVENT_START,)).unwrap(),
        "ticker" => install.candid((10_u64,)).unwrap(),
        _ => install,
    }
}

/// A module with one page of memory. `$answer` replies with a number, and `$arg` reads one.
pub fn wat(imports: &str, body: &str) -> Install {
    let text = format!(
        r#"(module {imports}
            (import "ic0" "msg_arg_data_copy" (func $arg_copy (param i32 i32 i32)))
            (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
            (import "ic0" "msg_reply" (func $reply))
            (import "ic0" "time" (func $time (result i64)))
            (import "ic0" "trap" (func $trap (param i32 i32)))
            (memory 1)
            (func $arg (result i64)
                (call $arg_copy (i32.const 0) (i32.const 0) (i32.const 8))
                (i64.load (i32.const 0)))
            (func $answer (param i64)
                (i64.store (i32.const 0) (local.get 0))
                (call $append (i32.const 0) (i32.const 8))
                (call $reply))
            {body})"#
    );
    Install::new(&Module::new(text).unwrap())
}

/// A `call_new` and `call_perform` to the canister itself, for modules made with [`CALL_IMPORTS`].
/// The method's name is at address 200, and the callbacks are table entries 0 and 1.
pub fn call_self(name_size: usize, between: &str) -> String {
    format!(
        "(call $self_copy (i32.const 100) (i32.const 0) (i32.const 10))
         (call $call_new (i32.const 100) (i32.const 10) (i32.const 200) (i32.const {name_size})
             (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 0))
         {between}
         (call $call_perform)"
    )
}

pub const CALL_IMPORTS: &str = r#"
    (import "ic0" "canister_self_copy" (func $self_copy (param i32 i32 i32)))
    (import "ic0" "call_new" (func $call_new (param i32 i32 i32 i32 i32 i32 i32 i32)))
    (import "ic0" "call_on_cleanup" (func $on_cleanup (param i32 i32)))
    (import "ic0" "call_with_best_effort_response" (func $bounded (param i32)))
    (import "ic0" "call_perform" (func $call_perform (result i32)))"#;

pub fn number(response: &Response) -> u64 {
    u64::from_le_bytes(response.reply().unwrap().try_into().unwrap())
}

pub fn reject(response: &Response) -> &Reject {
    response.reply().unwrap_err()
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{text:?} does not mention {part:?}");
}

pub fn at(level: Tracking) -> Replica {
    Replica::builder().tracking(level).build()
}

/// Changes the rules of a replica.
pub fn amend(replica: &Replica, change: impl FnOnce(&mut Rules)) {
    let mut rules = replica.rules();
    change(&mut rules);
    replica.set_rules(rules);
}

/// Takes steps as an earlier release did.
pub fn under<T>(protocol: Protocol, replica: &Replica, steps: impl FnOnce() -> T) -> T {
    amend(replica, |rules| rules.protocol = protocol);
    let result = steps();
    amend(replica, |rules| rules.protocol = Protocol::LATEST);
    result
}

/// What `scenario` gives today, and what it gave under an earlier protocol.
pub fn now_and_under<T>(protocol: Protocol, scenario: impl Fn(&Replica) -> T) -> [T; 2] {
    let old = Replica::new();
    [scenario(&Replica::new()), under(protocol, &old, || scenario(&old))]
}

/// The binary form of a module in the text format.
pub fn binary(text: &str) -> Vec<u8> {
    Module::new(text).unwrap().bytes().to_vec()
}

pub fn with_log(builder: ReplicaBuilder) -> (Replica, Arc<Mutex<Vec<Log>>>) {
    let log = Arc::new(Mutex::new(Vec::new()));
    let lines = Arc::clone(&log);
    (builder.on_log(move |line| lines.lock().unwrap().push(line)).build(), log)
}

#[derive(Clone, Copy)]
pub struct Canister<'a> {
    pub replica: &'a Replica,
    pub id: Principal,
}

impl<'a> Canister<'a> {
    pub fn new(replica: &'a Replica, install: &Install) -> Self {
        Self { replica, id: replica.install(install).unwrap() }
    }

    pub fn named(replica: &'a Replica, name: &'static str) -> Self {
        Self::new(replica, &install(name))
    }

    pub fn call(self, method: &str, args: impl ArgumentEncoder) -> Call<'_> {
        Call::new(self.id, method).candid(args).unwrap()
    }

    pub fn query(self, method: &str) -> Answer<Response> {
        self.query_with(method, ())
    }

    pub fn query_with(self, method: &str, args: impl ArgumentEncoder) -> Answer<Response> {
        self.replica.query(&self.call(method, args)).unwrap()
    }

    pub fn query_as(self, caller: Principal, method: &str) -> Answer<Response> {
        self.replica.query(&self.call(method, ()).caller(caller)).unwrap()
    }

    /// For modules made with [`wat`].
    pub fn query_number(self, method: &str, arg: u64) -> Answer<Response> {
        self.replica.query(&Call::new(self.id, method).arg(&arg.to_le_bytes())).unwrap()
    }

    pub fn outcome(self, method: &str) -> Outcome {
        self.query(method).outcome()
    }

    pub fn get<T: CandidType + DeserializeOwned>(self, method: &str) -> T {
        self.query(method).decode().unwrap()
    }

    pub fn warm<const N: usize>(self, methods: [&str; N]) {
        for method in methods {
            self.query(method);
        }
    }

    pub fn update(self, method: &str, args: impl ArgumentEncoder) -> Response {
        self.replica.update(&self.call(method, args)).unwrap()
    }

    pub fn update_number(self, method: &str, arg: u64) -> Response {
        self.replica.update(&Call::new(self.id, method).arg(&arg.to_le_bytes())).unwrap()
    }

    /// For the store.
    pub fn put(self, key: &str, value: &str) {
        self.update("put", (key, value.as_bytes())).reply().unwrap();
    }

    pub fn balance(self) -> u128 {
        self.replica.balance(self.id).unwrap()
    }
}

/// What the relay's `forward` methods reply.
pub type Forwarded = Result<Vec<u8>, ForwardedReject>;

#[derive(CandidType, Debug, serde::Deserialize)]
pub struct ForwardedReject {
    pub code: u32,
    pub message: String,
}

pub fn encode(args: impl ArgumentEncoder) -> Vec<u8> {
    candid::encode_args(args).unwrap()
}

pub fn forwarded<T: CandidType + DeserializeOwned>(response: &Response) -> T {
    candid::decode_one(&response.decode::<Forwarded>().unwrap().unwrap()).unwrap()
}

pub fn forwarded_reject(response: &Response) -> ForwardedReject {
    response.decode::<Forwarded>().unwrap().unwrap_err()
}

pub const MANAGEMENT: Principal = Principal::management_canister();

/// An anonymous update to the management canister.
pub fn manage(replica: &Replica, method: &str, arg: impl CandidType) -> Response {
    Canister { replica, id: MANAGEMENT }.update(method, (arg,))
}

/// The argument of a management method that takes only a canister's id.
pub fn about(canister: Canister<'_>) -> CanisterIdRecord {
    CanisterIdRecord { canister_id: canister.id }
}

pub fn configure(canister: Canister<'_>, settings: CanisterSettings) -> Response {
    let args =
        UpdateSettingsArgs { canister_id: canister.id, settings, sender_canister_version: None };
    manage(canister.replica, "update_settings", args)
}

pub fn install_code(canister: Canister<'_>, mode: CanisterInstallMode, wasm: &[u8]) -> Response {
    let (canister_id, wasm_module) = (canister.id, wasm.to_vec());
    let args = InstallCodeArgs {
        mode,
        canister_id,
        wasm_module,
        arg: encode(()),
        sender_canister_version: None,
    };
    manage(canister.replica, "install_code", args)
}

pub fn status(canister: Canister<'_>) -> CanisterStatusResult {
    manage(canister.replica, "canister_status", about(canister)).decode().unwrap()
}

#[track_caller]
pub fn assert_fails(response: &Response, error_code: &str) {
    let reject = reject(response);
    assert_eq!(reject.error_code(), error_code, "{reject}");
    assert_eq!(reject.code().number().to_string(), error_code[3..4]);
}
