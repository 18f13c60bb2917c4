//! Callgrind's profiles.

use std::{collections::BTreeMap, fmt};

use anyhow::Result;

/// The instructions of one cycle.
#[derive(Default)]
pub(crate) struct Profile {
    functions: BTreeMap<String, f64>,
    lines: BTreeMap<String, f64>,
}

impl Profile {
    /// Reads a file that was written with neither names nor positions compressed.
    pub(crate) fn parse(text: &str, cycles: f64) -> Result<Self> {
        let (mut profile, mut function, mut file) = (Self::default(), "", "");
        let mut of_a_callee = false;
        for line in text.lines() {
            match line.split_once('=') {
                Some(("fn", name)) => function = name,
                Some(("fl" | "fi" | "fe", name)) => file = name,
                None if line.starts_with(|it: char| it.is_ascii_digit()) && !of_a_callee => {
                    let (number, cost) = line.split_once(' ').unwrap_or((line, "0"));
                    let cost = cost.parse::<f64>()? / cycles;
                    *profile.functions.entry(function.into()).or_default() += cost;
                    *profile.lines.entry(format!("{file}:{number}")).or_default() += cost;
                }
                _ => {}
            }
            of_a_callee = line.starts_with("calls=");
        }
        Ok(profile)
    }

    /// All instructions, and those that copy or fill memory.
    pub(crate) fn count(&self) -> (u32, u32) {
        let copies = |name: &str| {
            ["memcpy", "memmove", "memset"]
                .iter()
                .any(|it| name.contains(it))
        };
        let copying = self.functions.iter().filter(|it| copies(it.0));
        let all: f64 = self.functions.values().sum();
        let copying: f64 = copying.map(|it| it.1).sum();
        (all.round() as u32, copying.round() as u32)
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for costs in [&self.functions, &self.lines] {
            let mut costs = Vec::from_iter(costs.iter().filter(|it| *it.1 >= 0.5));
            costs.sort_by(|a, b| b.1.total_cmp(a.1));
            for (place, cost) in costs.iter().take(40) {
                writeln!(f, "{cost:9.1}  {place}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[test]
fn a_calls_cost_counts_once_and_copying_counts_apart() {
    let text = "fn=turn\n3 100\ncfn=malloc\ncalls=1 9\n4 20\n5 10\nfn=malloc\n9 20\nfn=__memcpy_avx\n2 30\n";
    assert_eq!(Profile::parse(text, 10.0).unwrap().count(), (16, 3));
}
