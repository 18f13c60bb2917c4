//! The cost of a load in a crowd of a thousand, and of a million.

use anyhow::{Result, ensure};

use super::program::Program;

const SIZES: [&str; 2] = ["1000", "1000000"];

pub(crate) fn run() -> Result<()> {
    let program = Program::rust("lto")?;
    println!("{:10}{:>30}{:>30}", "", "instructions", "nanoseconds");
    println!("{:10}{}", "", "     1,000 1,000,000     ratio".repeat(2));
    for crowd in ["mappings", "iovas", "pool", "waiters"] {
        let [counts, times] = [instructions, nanoseconds].map(|measure| {
            let [small, large] = SIZES.map(|size| measure(&program, crowd, size));
            anyhow::Ok((small?, large?))
        });
        let show =
            |(small, large): (f64, f64)| format!("{small:10.1}{large:10.1}{:10.2}", large / small);
        println!("{crowd:10}{}{}", show(counts?), show(times?));
    }
    Ok(())
}

fn instructions(program: &Program, crowd: &str, size: &str) -> Result<f64> {
    let only_the_loads = ["--toggle-collect=*growth::measured*"];
    let total = program.callgrind(&only_the_loads, &["growth", crowd, size, "100000"])?;
    ensure!(total > 0.0, "callgrind did not find the measured function");
    Ok(total / 100_000.0)
}

fn nanoseconds(program: &Program, crowd: &str, size: &str) -> Result<f64> {
    program.figure(&["growth", crowd, size, "5000000"])
}
