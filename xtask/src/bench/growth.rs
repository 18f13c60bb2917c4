//! The cost of a load in a crowd of a thousand, and of a million.

use anyhow::Result;

use super::{
    figures::{Row, Table, column},
    program::Program,
    workloads::Suite,
};

const SIZES: [&str; 2] = ["1000", "1000000"];

pub(super) fn table() -> Result<Table<'static>> {
    let program = Suite::ONE_MAP.rust()?;
    let row = |crowd| {
        let [counts, times] = [instructions, nanoseconds].map(|measure| {
            let [small, large] = SIZES.map(|size| measure(&program, crowd, size));
            anyhow::Ok((small?, large?))
        });
        let (counts, times) = (counts?, times?);
        Ok(Row::new(crowd)
            .with(column("Instructions", ""), counts.0)
            .with(column("In a million", "_million"), counts.1)
            .with(column("Ratio", "_ratio"), counts.1 / counts.0)
            .with(column("Nanoseconds", "_ns"), times.0)
            .with(column("Ratio of times", "_ns_ratio"), times.1 / times.0))
    };
    let crowds = ["mappings", "iovas", "pool", "waiters"];
    Ok(Table {
        title: "One cycle in a crowd of a thousand. The ratios are a million's over that.",
        rows: crowds.into_iter().map(row).collect::<Result<_>>()?,
    })
}

fn instructions(program: &Program, crowd: &str, size: &str) -> Result<f64> {
    let (profiles, _) = program.measured_calls(&["growth", crowd, size, "100000"])?;
    Ok(profiles[0].count().total / 100_000.0)
}

fn nanoseconds(program: &Program, crowd: &str, size: &str) -> Result<f64> {
    program.figure(&["growth", crowd, size, "5000000"])
}
