//! Synthetic traffic for busy canisters: an update, a block, and then 30 queries, 600 times over.

use std::io::Write;
use std::path::Path;

use host_runtime::Replica;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{Pareto, Zipf};
use replica_trace::Runner;
use replica_trace::steps::Action;

const UPDATES: u32 = 600;
const QUERIES_PER_UPDATE: u32 = 30;

/// A method, its argument in Candid text, and its caller's number.
type Request = (&'static str, String, u32);

struct Dice(ChaCha8Rng);

impl Dice {
    fn rank(&mut self, count: u32) -> u32 {
        self.0.sample(Zipf::new(f64::from(count), 1.0).expect("it is valid")) as u32 - 1
    }

    fn pick<const N: usize>(
        &mut self,
        choices: [(u32, &'static str, String); N],
        caller: u32,
    ) -> Request {
        let (_, method, arg) =
            choices.choose_weighted(&mut self.0, |it| it.0).expect("there are some");
        (method, arg.clone(), caller)
    }
}

/// The steps of a trace, parsed.
pub fn trace(path: &Path) -> Vec<Action> {
    let replica = Replica::new();
    let steps = Runner::open(path, &replica).expect("it opens");
    steps.map(|ran| ran.expect("it runs").action).collect()
}

/// Each trace in `$TRACES`, with its name.
pub fn given() -> impl Iterator<Item = (String, Vec<Action>)> {
    let paths: Vec<_> = std::env::var_os("TRACES").iter().flat_map(std::env::split_paths).collect();
    paths.into_iter().map(|path| (path.display().to_string(), trace(&path)))
}

/// `request` is told whether to make an update. `set_up` is the install's argument, and a first update.
fn workload(
    canister: &str,
    (arg, first): (&str, Option<Request>),
    mut request: impl FnMut(&mut Dice, bool) -> Request,
) -> Vec<Action> {
    let call = |kind, (method, arg, caller): Request| {
        format!(
            r#"{{"{kind}": "c", "method": "{method}", "arg": {arg:?}, "caller": "@u{caller}"}}"#
        )
    };
    let mut lines = vec![format!(
        r#"{{"install": "c", "wasm": {:?}, "arg": {arg:?}}}"#,
        test_canisters::path(canister)
    )];
    lines.extend(first.map(|first| call("update", first)));
    let dice = &mut Dice(ChaCha8Rng::seed_from_u64(2));
    for _ in 0..UPDATES {
        lines.extend([call("update", request(dice, true)), r#"{"advance": "1s"}"#.to_owned()]);
        lines.extend((0..QUERIES_PER_UPDATE).map(|_| call("query", request(dice, false))));
    }
    let mut file = tempfile::NamedTempFile::new().expect("a file");
    file.write_all(lines.join("\n").as_bytes()).expect("it is written");
    trace(file.path())
}

/// 2,000 keys, read and written by Zipf's law. A fifth of the updates add a key, and a tenth remove one.
pub fn store() -> Vec<Action> {
    let mut keys: Vec<_> = (0..2_000).map(|number| format!("key-{number:08}")).collect();
    keys.shuffle(&mut ChaCha8Rng::seed_from_u64(1));
    workload("store", ("()", Some(("fill", "(2000, 64)".into(), 0))), |dice, is_update| {
        let (hot, any) = (&keys[dice.rank(2_000) as usize], &keys[dice.0.random_range(0..2_000)]);
        let (unique, page) = (dice.0.random::<u32>(), &keys[dice.0.random_range(0..20)]);
        let value = format!("blob \"{unique}{}\"", "x".repeat(dice.0.random_range(0..90)));
        let updates = [
            (70, "put", format!("({hot:?}, {value})")),
            (20, "put", format!("(\"{any}-{unique}\", {value})")),
            (10, "remove", format!("({any:?})")),
        ];
        let queries = [
            (85, "get", format!("({hot:?})")),
            (10, "list", format!("(opt {page:?}, 20)")),
            (5, "len", "()".into()),
        ];
        dice.pick(if is_update { updates } else { queries }, 0)
    })
}

/// The Motoko forum, with 60 users and 40 rooms by Zipf's law. Most reads and likes are of recent posts.
pub fn forum() -> Vec<Action> {
    let mut posts = 1_u32;
    workload(
        "forum",
        ("()", Some(("write", r#"("room 0", "first")"#.into(), 0))),
        |dice, is_update| {
            let (user, room) = (dice.rank(60), format!("\"room {}\"", dice.rank(40)));
            let post = posts
                .saturating_sub(dice.0.sample(Pareto::new(1.0, 0.7).expect("it is valid")) as u32);
            let (other, unique) =
                (format!("(principal \"@u{}\")", dice.rank(60)), dice.0.random::<u32>());
            if is_update {
                let updates = [
                    (45, "write", format!("({room}, \"post {unique}\")")),
                    (35, "like", format!("({post})")),
                    (10, "describe", format!("(\"bio {unique}\")")),
                    (10, "follow", other),
                ];
                let update = dice.pick(updates, user);
                posts += u32::from(update.0 == "write");
                return update;
            }
            let queries = [
                (25, "latest", format!("({room}, 10)")),
                (30, "read", format!("({post})")),
                (15, "bio", other.clone()),
                (10, "karma", other),
                (10, "following", "()".into()),
                (5, "size", "()".into()),
                (5, "about", "()".into()),
            ];
            let (method, arg, _) = dice.pick(queries, 0);
            (method, arg, if method == "following" { user } else { 0 })
        },
    )
}

/// 1,000 owners by Zipf's law, who transfer and ask for balances.
pub fn ledger() -> Vec<Action> {
    let account = |owner| format!("record {{ owner = principal \"@u{owner}\" }}");
    let balances: Vec<_> =
        (0..1_000).map(|it| format!("record {{ {}; 1_000_000 }}", account(it))).collect();
    let arg = format!(
        r#"(record {{ name = "Busy"; symbol = "B"; fee = 10; minting_account = {}; initial_balances = vec {{ {} }} }})"#,
        account(1_000),
        balances.join("; "),
    );
    workload("ledger", (&arg, None), |dice, is_update| {
        let [from, owner] = [(); 2].map(|()| dice.rank(1_000));
        if is_update {
            return (
                "icrc1_transfer",
                format!("(record {{ to = {}; amount = 1 }})", account(owner)),
                from,
            );
        }
        let queries = [
            (80, "icrc1_balance_of", format!("({})", account(owner))),
            (15, "icrc1_symbol", "()".into()),
            (5, "icrc1_total_supply", "()".into()),
        ];
        dice.pick(queries, 0)
    })
}

/// No key is asked for twice, so no read set ever pays.
pub fn new_keys() -> Vec<Action> {
    workload("store", ("()", Some(("fill", "(2000, 64)".into(), 0))), |dice, is_update| {
        let key = dice.0.random::<u64>();
        match is_update {
            true => ("put", format!("(\"{key}\", blob \"\")"), 0),
            false => ("get", format!("(\"{key}\")"), 0),
        }
    })
}

/// Each update changes every answer, and each answer reads much.
pub fn changing_lists() -> Vec<Action> {
    let mut first = u32::MAX;
    workload("store", ("()", Some(("fill", "(2000, 64)".into(), 0))), |dice, is_update| {
        first -= u32::from(is_update);
        match is_update {
            true => ("put", format!("(\"{first}\", blob \"\")"), 0),
            false => ("list", format!("(null, {})", dice.0.random_range(100..200)), 0),
        }
    })
}
