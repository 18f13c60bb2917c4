//! Seeded damage to each kind of input.

use std::fs;

use busdma_sim::{Spec, report};
use fastrand::Rng;
use tempfile::TempDir;

use crate::explain::{CASE, explain};

/// `text` with up to three short runs replaced. It stays on one line.
fn damaged(text: &str, random: &mut Rng) -> String {
    let strays = [
        "",
        "0",
        "9",
        "-",
        "0x",
        "K",
        "18446744073709551615",
        "\"",
        "\\",
        "[",
        "]",
        "{",
        "}",
        ",",
        "=",
        " ",
        "é",
    ];
    let mut text: Vec<char> = text.chars().collect();
    for _ in 0..random.usize(1..=3) {
        let start = random.usize(..text.len() - 2);
        let stray = random.choice(strays).unwrap();
        text.splice(start..start + random.usize(..3), stray.chars());
    }
    text.into_iter().collect()
}

#[test]
fn a_damaged_case_never_costs_the_next_one_its_answer() {
    let (random, whole) = (&mut Rng::with_seed(1), CASE.replace("\"a\"", "\"whole\""));
    let pairs = (0..2000).map(|_| format!("{}\n{whole}\n", damaged(CASE, random)));
    let (status, answers, _) = explain(pairs.collect::<String>().as_bytes());
    let expected = &explain(whole.as_bytes()).1[0];
    let answered = answers.iter().filter(|&answer| answer == expected);
    assert_eq!((status, answered.count()), (2, 2000));
}

#[test]
fn a_damaged_machine_is_refused_or_prints_as_it_parses() {
    let random = &mut Rng::with_seed(1);
    let text = "dma32,bounce-pages=4,seed=0x7,page-size=16384,cache-line=32,fail-nth=2";
    let specs = (0..20_000).filter_map(|_| damaged(text, random).parse::<Spec>().ok());
    let checked = specs.inspect(|spec| assert_eq!(spec.to_string().parse(), Ok(*spec)));
    assert!(checked.count() > 100);
}

#[test]
fn a_damaged_report_keeps_its_whole_findings_and_their_count_does_not_wrap() {
    let (random, folder) = (&mut Rng::with_seed(1), TempDir::new().unwrap());
    let line = |location: &str, count: u64| {
        format!(
            r#"{{"Found":{{"kind":"leak","machine":"isa","location":"{location}","message":"","notes":[],"count":{count}}}}}"#
        )
    };
    let (whole, huge) = (line("whole.rs:1", 1), line("huge.rs:1", u64::MAX));
    let lines = (0..2000).map(|_| format!("{}\n{whole}\n{huge}\n", damaged(&line("a", 7), random)));
    fs::write(folder.path().join("1.jsonl"), lines.collect::<String>()).unwrap();
    let findings = report::collect(folder.path(), None).unwrap().findings;
    let count = |location| {
        findings
            .iter()
            .find(|it| it.location == location)
            .unwrap()
            .count
    };
    assert_eq!((count("whole.rs:1"), count("huge.rs:1")), (2000, u64::MAX));
}
