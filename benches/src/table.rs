//! The rows of the table that `scripts/bench` prints.

use crate::Times;

/// What a figure should be.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// A ratio of no more than this.
    AtMost(f64),
    /// A ratio of this or more.
    AtLeast(f64),
    /// A ratio of less than this.
    Below(f64),
    /// A share of this many percent or more.
    Percent(f64),
    /// No more than this many bytes.
    Bytes(u32),
    /// Just this count.
    Exactly(u32),
}

impl Target {
    /// Prints the row for the time of `first` as a multiple of that of `second`.
    pub fn compare(self, measure: &str, first: &Times, second: &Times) {
        print_row(measure, first.over(second), &format!(" ({first} / {second})"), self);
    }
}

/// Prints a row.
pub fn row(measure: &str, figure: f64, target: Target) {
    print_row(measure, figure, "", target);
}

/// Prints a row that has no target.
pub fn report(measure: &str, figure: impl std::fmt::Display) {
    println!("| {measure} | {figure} | | |");
}

fn print_row(measure: &str, figure: f64, detail: &str, target: Target) {
    let ratio = format!("{figure:.2}x");
    let (figure, target, met) = match target {
        Target::AtMost(most) => (ratio, format!("at most {most}x"), figure <= most),
        Target::AtLeast(least) => (ratio, format!("at least {least}x"), figure >= least),
        Target::Below(bound) => (ratio, format!("below {bound}x"), figure < bound),
        Target::Percent(least) => (
            format!("{:.1}%", figure * 100.0),
            format!("at least {least}%"),
            figure * 100.0 >= least,
        ),
        Target::Bytes(most) => {
            (format!("{figure:.0} bytes"), format!("at most {most}"), figure <= f64::from(most))
        }
        Target::Exactly(count) => {
            (figure.to_string(), count.to_string(), figure == f64::from(count))
        }
    };
    // `scripts/bench` collects the lines that start with a bar.
    println!(
        "| {measure} | {figure}{detail} | {target} | {} |",
        if met { "met" } else { "MISSED" }
    );
}

/// Prints a row with one contender's time against another's, and no target.
pub fn report_ratio(measure: &str, first: &Times, second: &Times) {
    report(measure, format!("{:.2}x ({first} / {second})", first.over(second)));
}
