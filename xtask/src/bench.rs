//! The cost of one cycle, beside FreeBSD's.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::shell;

/// FreeBSD 13.0's x86 code, built with gcc 12 at -O2 and run in user space by the same method.
const COUNTED: [(&str, f64); 5] = [
    ("W1", 166.0),
    ("W2", 407.0),
    ("W3", 2000.0),
    ("W4", 13936.0),
    ("W5", 772.0),
];
const TIMED: [(&str, f64); 2] = [("W6", 1.36), ("W7", 0.15)];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Only count instructions, and fail if a count is over 5% above the one in docs/performance.md
    #[arg(long, conflicts_with = "json")]
    check: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let lto = build("lto")?;
    if options.check {
        return check(&lto);
    }
    let plain = build("release")?;
    let counted = COUNTED.map(|it| (it, instructions as fn(&Path, &str) -> Result<f64>));
    let mut figures = BTreeMap::new();
    let mut table = format!(
        "{:4}{:>9}{:>9}{:>9}{:>7}\n",
        "", "LTO", "no LTO", "FreeBSD", "ratio"
    );
    for ((name, freebsd), measure) in counted.into_iter().chain(TIMED.map(|it| (it, ratio as _))) {
        let (with, without) = (measure(&lto, name)?, measure(&plain, name)?);
        figures.extend([
            (name.to_string(), with),
            (format!("{name}_no_lto"), without),
        ]);
        table += &format!(
            "{name:4}{with:>9}{without:>9}{freebsd:>9}{:>7.2}\n",
            with / freebsd
        );
    }
    if options.json {
        println!("{}", serde_json::to_string(&figures)?);
    } else {
        println!(
            "{table}W1 to W5: instructions. W6: time over memcpy. W7: two threads' throughput over one's."
        );
    }
    Ok(())
}

fn check(program: &Path) -> Result<()> {
    let page = fs::read_to_string(shell::root().join("docs/performance.md"))?;
    for (name, _) in COUNTED {
        let row = page
            .lines()
            .find(|line| line.starts_with(&format!("| {name} ")));
        let cell = row
            .and_then(|row| row.split('|').nth(3))
            .with_context(|| format!("{name} is not documented"))?;
        let (documented, measured): (f64, _) = (
            cell.trim().replace(',', "").parse()?,
            instructions(program, name)?,
        );
        println!("{name}: {measured} instructions, {documented} documented");
        ensure!(
            measured <= documented * 1.05,
            "{name} has risen by more than 5%"
        );
    }
    Ok(())
}

fn build(profile: &str) -> Result<PathBuf> {
    shell::run(shell::cargo().args([
        "build",
        "--quiet",
        "--package",
        "busdma-bench",
        "--profile",
        profile,
    ]))?;
    Ok(shell::target_dir().join(profile).join("busdma-bench"))
}

/// The difference between two lengths of run leaves out the set-up.
fn instructions(program: &Path, workload: &str) -> Result<f64> {
    let total = |cycles: &str| -> Result<f64> {
        let mut valgrind = Command::new("valgrind");
        valgrind.current_dir(shell::target_dir()).args([
            "--quiet",
            "--tool=callgrind",
            "--callgrind-out-file=callgrind.out",
        ]);
        shell::run(valgrind.arg(program).args([workload, cycles]))
            .context("this needs Debian's valgrind package")?;
        let profile = fs::read_to_string(shell::target_dir().join("callgrind.out"))?;
        Ok(profile
            .lines()
            .find_map(|line| line.strip_prefix("totals: "))
            .context("callgrind gave no total")?
            .parse()?)
    };
    Ok(((total("20000")? - total("10000")?) / 10_000.0).round())
}

fn ratio(program: &Path, workload: &str) -> Result<f64> {
    Ok(shell::output(Command::new(program).arg(workload))?
        .trim()
        .parse()?)
}
