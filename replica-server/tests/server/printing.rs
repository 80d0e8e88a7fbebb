//! The text of a reply reads back as the same bytes.

use candid::types::value::{IDLField, VariantValue};
use candid::types::{Field, Function, Label, Type, TypeInner as T};
use candid::{IDLArgs, IDLValue as V, Principal, TypeEnv};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{FIRST, Folder};

const WORDS: [&str; 10] =
    ["", "\0", "17", "inf", "true", "null", "a b", "\"\\'", "é\u{301}\u{202e}\n", "/*"];

fn any_type(random: &mut ChaCha8Rng, depth: u32) -> Type {
    let method = T::Func(Function { modes: vec![], args: vec![T::Nat.into()], rets: vec![] });
    let service = T::Service(vec![("get".to_owned(), method.clone().into())]);
    let numbers = [T::Nat, T::Int, T::Nat8, T::Int16, T::Nat64, T::Float32, T::Float64];
    let others = [T::Null, T::Reserved, T::Bool, T::Text, T::Principal, method, service];
    let fields = |random: &mut ChaCha8Rng| {
        let names = WORDS.choose_multiple(random, 2).map(|word| Label::Named((*word).to_owned()));
        let mut labels: Vec<_> =
            names.chain([Label::Id(0)]).take(random.random_range(1..4)).collect();
        labels.sort();
        labels.dedup();
        labels
            .into_iter()
            .map(|id| Field { id: id.into(), ty: any_type(random, depth - 1) })
            .collect()
    };
    let ty = match random.random_range(0..if depth == 0 { 2 } else { 6 }) {
        0 => numbers.choose(random).unwrap().clone(),
        1 => others.choose(random).unwrap().clone(),
        2 => T::Opt(any_type(random, depth - 1)),
        3 => T::Vec(any_type(random, depth - 1)),
        4 => T::Record(fields(random)),
        _ => T::Variant(fields(random)),
    };
    ty.into()
}

fn any_value(random: &mut ChaCha8Rng, ty: &Type) -> V {
    let text: String = WORDS.choose_multiple(random, 3).copied().collect();
    let special = [f64::INFINITY, f64::NEG_INFINITY, f64::NAN, -f64::NAN, -0.0, 1e300, 5e-324];
    let float = special.get(random.random_range(0..10)).copied().unwrap_or(random.random());
    let field = |random: &mut _, it: &Field| IDLField {
        id: (*it.id).clone(),
        val: any_value(random, &it.ty),
    };
    match ty.as_ref() {
        T::Nat | T::Int | T::Nat64 => V::Number(random.random::<u64>().to_string()),
        T::Nat8 => V::Nat8(random.random()),
        T::Int16 => V::Int16(random.random()),
        T::Float32 | T::Float64 => V::Float64(float),
        T::Bool => V::Bool(random.random()),
        T::Text => V::Text(text),
        T::Principal => V::Principal(FIRST),
        T::Func(_) => V::Func(FIRST, text),
        T::Service(_) => V::Service(Principal::anonymous()),
        T::Opt(ty) if random.random() => V::Opt(Box::new(any_value(random, ty))),
        T::Vec(ty) => {
            V::Vec((0..random.random_range(0..3)).map(|_| any_value(random, ty)).collect())
        }
        T::Record(fields) => V::Record(fields.iter().map(|it| field(random, it)).collect()),
        T::Variant(cases) => {
            let case = cases.choose(random).unwrap();
            V::Variant(VariantValue(Box::new(field(random, case)), 0))
        }
        _ => V::Null,
    }
}

/// A type as a `.did` file has it. Candid's own printer leaves some labels without the quotes they need.
fn written(ty: &Type) -> String {
    let bytes = |text: &str| text.bytes().map(|byte| format!("\\{byte:02x}")).collect::<String>();
    let field = |it: &Field| match &*it.id {
        Label::Named(name) => format!("\"{}\" : {};", bytes(name), written(&it.ty)),
        id => format!("{id} : {};", written(&it.ty)),
    };
    match ty.as_ref() {
        T::Opt(ty) => format!("opt {}", written(ty)),
        T::Vec(ty) => format!("vec {}", written(ty)),
        T::Record(all) => format!("record {{ {} }}", all.iter().map(field).collect::<String>()),
        T::Variant(all) => format!("variant {{ {} }}", all.iter().map(field).collect::<String>()),
        _ => ty.to_string(),
    }
}

#[tokio::test]
async fn any_reply_reads_back_as_the_same_bytes_with_or_without_a_signature() {
    let random = &mut ChaCha8Rng::seed_from_u64(1);
    let (mut cases, mut did, mut exports) = (Vec::new(), String::new(), String::new());
    for number in 0..150 {
        let types: Vec<_> = (0..number % 3).map(|_| any_type(random, 3)).collect();
        let values = IDLArgs { args: types.iter().map(|ty| any_value(random, ty)).collect() };
        let values = values.annotate_types(true, &TypeEnv::new(), &types).unwrap();
        cases.push(hex::encode(values.to_bytes_with_types(&TypeEnv::new(), &types).unwrap()));
        let types = types.iter().map(written).collect::<Vec<_>>().join(", ");
        did += &format!("typed{number} : ({types}) -> ({types}) query; ");
        exports += &format!(r#"(func (export "canister_query typed{number}") (call $echo))"#);
    }
    let module = format!(
        r#"(module
          (import "ic0" "msg_arg_data_size" (func $size (result i32)))
          (import "ic0" "msg_arg_data_copy" (func $copy (param i32 i32 i32)))
          (import "ic0" "msg_reply_data_append" (func $append (param i32 i32)))
          (import "ic0" "msg_reply" (func $reply))
          (memory 1)
          (func $echo (export "canister_query untyped")
            (call $copy (i32.const 0) (i32.const 0) (call $size))
            (call $append (i32.const 0) (call $size))
            (call $reply))
          {exports}
          (@custom "icp:public candid:service" {:?}))"#,
        format!("service : {{ {did} }}")
    );
    let folder = Folder::empty();
    folder
        .write("echo.wat", module)
        .write("start.jsonl", r#"{"install": "e", "wasm": "echo.wat"}"#);
    let served = folder.serve();

    for (number, bytes) in cases.iter().enumerate() {
        for method in ["untyped", &format!("typed{number}")] {
            let path = format!("/v1/query/{FIRST}/{method}");
            let reply = served.get(&format!("{path}?arg_hex={bytes}")).await.json();
            let text = reply["reply"].as_str().unwrap();

            let escaped: String = text.bytes().map(|byte| format!("%{byte:02x}")).collect();
            let again = served.get(&format!("{path}?arg={escaped}")).await;

            assert_eq!(again.status, 200, "{text}: {}", again.text());
            assert_eq!(again.json()["reply_hex"], *bytes, "{method}: {text}");
            assert!(!text.contains('\n'), "{text}");
        }
    }
}
