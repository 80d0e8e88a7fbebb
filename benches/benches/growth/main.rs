//! Ten times the usual size: what an operation costs there, and how much memory it all takes.

mod canisters;
mod entries;
mod idle;
mod stable;
mod tags;
mod trace;

fn mebibytes(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / f64::from(1 << 20))
}

fn main() {
    benches::resident::isolate(&[
        ("entries-1", || entries::measure(1_000_000)),
        ("entries-10", || entries::measure(10_000_000)),
        ("canisters-100", || canisters::measure(100)),
        ("canisters-1000", || canisters::measure(1_000)),
        ("idle-canisters", idle::canisters),
        ("idle-modules", idle::modules),
        ("trace-1", || trace::measure(1_000_000)),
        ("trace-10", || trace::measure(10_000_000)),
        ("tags-1", || tags::measure(20_000)),
        ("tags-10", || tags::measure(200_000)),
        ("stable-1", || stable::measure(819)),
        ("stable-10", || stable::measure(8_192)),
    ]);
}
