//! The programs' command lines.

use std::{env, process::ExitCode};

/// A count, which is at least 1.
pub fn number(word: &str) -> Option<usize> {
    word.parse().ok().filter(|&it| it != 0)
}

/// Prints the figures that `measure` gives for the arguments, or `usage` if it does not know them.
pub fn run(usage: &str, measure: impl FnOnce(&[&str]) -> Option<Vec<f64>>) -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let Some(figures) = measure(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) else {
        eprintln!("{usage}");
        return ExitCode::from(2);
    };
    // Printing a float takes thousands of instructions more for some values, which would show in the counts.
    for thousandths in figures.iter().map(|figure| (figure * 1e3).round() as u64) {
        println!("{}.{:03}", thousandths / 1000, thousandths % 1000);
    }
    ExitCode::SUCCESS
}
