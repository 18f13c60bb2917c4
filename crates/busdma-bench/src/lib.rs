//! `cargo xtask bench`. The workloads are in `rust` and `c`, and the smallest kernel is in `minimal`.
//! `figures.json` holds our figures and `freebsd.json` FreeBSD's; `docs/performance.md` has the method.

mod callgrind;
mod chart;
mod figures;
mod pages;
mod program;
mod size;
mod workloads;

use std::{
    collections::BTreeMap,
    env, iter,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};

use crate::{
    figures::{Cost, Figures, FreeBsd, Language},
    program::Program,
    workloads::{Kind, Workload},
};

/// What to measure.
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("whole").conflicts_with_all(["names", "only", "json", "profile"]))]
pub struct Options {
    /// The workloads, such as R1 or tso [default: all]. Or `size`, for the code that busdma adds to a kernel
    names: Vec<String>,
    /// Measure one language alone
    #[arg(long)]
    only: Option<Language>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Show which functions and lines take the workloads' instructions
    #[arg(long, requires = "names", conflicts_with = "json")]
    profile: bool,
    /// Time nothing. Fail if the counts' geometric mean is 5% over the recorded one, or the code is over budget
    #[arg(long, group = "whole")]
    check: bool,
    /// Measure everything, rewrite figures.json, and then do as --pages
    #[arg(long, group = "whole")]
    update: bool,
    /// Measure nothing, and write the recorded figures into the README, docs/performance.md and its chart
    #[arg(long, group = "whole")]
    pages: bool,
}

/// Installs the freestanding C library under a prefix.
pub type InstallC = fn(&Path) -> Result<()>;

/// Does what `options` ask.
///
/// # Errors
///
/// If a tool or a workload fails, or the check does.
pub fn run(options: &Options, install_c: InstallC) -> Result<()> {
    if options.pages {
        return pages::write();
    }
    if options.names == ["size"] {
        return size::print(options.json);
    }
    let chosen = workloads::choose(&options.names)?;
    let languages = Language::ALL.into_iter();
    let languages = languages.filter(|&it| options.only.is_none_or(|only| only == it));
    let programs = languages.map(|language| Program::build(language, install_c));
    let programs = programs.collect::<Result<Vec<_>>>()?;
    if options.profile {
        return print_profiles(&programs, &chosen);
    }
    let mut figures = measure(&programs, &chosen, !options.check)?;
    if options.json {
        println!("{}", serde_json::to_string(&figures)?);
    } else {
        print!("{}", pages::summary(&figures, &FreeBsd::read()?));
    }
    if options.check {
        let (ratio, size) = (figures.over(&Figures::read()?)?, size::measure()?);
        println!("The counts are {ratio:.3} times the recorded ones. {size}");
        ensure!(ratio < 1.05, "the counts have risen by 5% or more");
        ensure!(size.is_within_budget(), "the code is over its budget");
    }
    if options.update {
        figures.machine = program::describe_machine()?;
        figures.code = Some(size::measure()?.code);
        figures.write()?;
        pages::write()?;
    }
    Ok(())
}

fn measure(programs: &[Program], chosen: &[&Workload], with_clock: bool) -> Result<Figures> {
    let mut figures = Figures::default();
    for workload in chosen {
        let name = String::from(workload.name);
        for program in programs.iter().filter(|it| workload.has(it.language)) {
            match workload.kind {
                Kind::Cycle => {
                    let (instructions, copying) = program.profile(workload)?.count();
                    let cost = Cost {
                        instructions,
                        copying,
                        nanoseconds: None,
                    };
                    let row = figures.cycles.entry(name.clone()).or_default();
                    row.insert(program.language, cost);
                }
                Kind::Table if with_clock => {
                    figures
                        .tables
                        .insert(name.clone(), program.table(workload)?);
                }
                Kind::Scaling | Kind::Table => {}
            }
        }
    }
    if with_clock {
        time(programs, chosen, &mut figures)?;
    }
    Ok(figures)
}

/// Keeps each time's best of several passes over all the workloads: a burst of other work on the
/// host can outlast one workload's rounds.
fn time(programs: &[Program], chosen: &[&Workload], figures: &mut Figures) -> Result<()> {
    const PASSES: usize = 8;
    let mut times = BTreeMap::new();
    for workload in iter::repeat_n(chosen, PASSES).flatten() {
        for program in programs.iter().filter(|it| workload.has(it.language)) {
            let (name, language) = (workload.name, program.language);
            let mut best = |flag| {
                let best = times.entry((name, language, flag)).or_insert(f64::MAX);
                *best = program.nanoseconds(workload, flag)?.min(*best);
                anyhow::Ok(*best)
            };
            match workload.kind {
                Kind::Cycle => {
                    let time = best(None)?;
                    let row = figures.cycles.entry(name.into()).or_default();
                    row.entry(language)
                        .and_modify(|cost| cost.nanoseconds = Some(time));
                }
                Kind::Scaling => {
                    let ratio = 2.0 * best(None)? / best(Some("--two-threads"))?;
                    let row = figures.scaling.entry(name.into()).or_default();
                    row.insert(language, (100.0 * ratio).round() / 100.0);
                }
                Kind::Table => {}
            }
        }
    }
    Ok(())
}

fn print_profiles(programs: &[Program], chosen: &[&Workload]) -> Result<()> {
    for workload in chosen {
        let name = workload.name;
        ensure!(workload.kind == Kind::Cycle, "{name} has no profile");
        for program in programs.iter().filter(|it| workload.has(it.language)) {
            let profile = program.profile(workload)?;
            println!("{name} in {:?}\n{profile}", program.language);
        }
    }
    Ok(())
}

/// This crate's folder.
fn home() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The top of the checkout.
fn root() -> &'static Path {
    home().ancestors().nth(2).expect("it is under `crates`")
}

fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// A shell at the top of the checkout.
fn shell() -> Result<xshell::Shell> {
    let shell = xshell::Shell::new()?;
    shell.change_dir(root());
    Ok(shell)
}
