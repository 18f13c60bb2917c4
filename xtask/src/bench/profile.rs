//! Where one cycle's instructions go.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::{
    callgrind::{Place, Profile},
    program::Program,
    workloads::Suite,
};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A workload such as R2, or a mix of the sweep such as tx-card
    name: String,
    /// The mix's bus, such as iommu
    bus: Option<String>,
    /// Use the C library
    #[arg(long, conflicts_with = "bus")]
    c: bool,
    /// Show the costliest lines of source too
    #[arg(long)]
    lines: bool,
}

fn measure(Options { name, bus, c, .. }: &Options) -> Result<Profile> {
    if let Some(bus) = bus {
        let (mut profiles, printed) =
            Program::rust("lto", "sweep")?.measured_calls(&[name, bus])?;
        let cycles = printed
            .split(' ')
            .nth(1)
            .context("the sweep printed no cycles")?;
        return Ok(profiles.remove(0).over(cycles.parse()?));
    }
    let mut all = Suite::ALL
        .iter()
        .flat_map(|suite| suite.workloads.iter().map(move |it| (suite, it)));
    let (suite, workload) = (all.find(|it| it.1.name == name))
        .with_context(|| format!("no workload is named {name}, and a mix needs a bus"))?;
    ensure!(workload.in_c || !c, "{name} has no form in C");
    let program = if *c { suite.c() } else { suite.rust() };
    program?.profile(&[name], workload.cycles)
}

fn print_by(title: &str, profile: &Profile, key: impl Fn(&Place) -> String) {
    let mut sums = BTreeMap::<_, f64>::new();
    for (place, cost) in &profile.0 {
        *sums.entry(key(place)).or_default() += cost;
    }
    let mut sums = Vec::from_iter(sums.into_iter().filter(|it| it.1 >= 0.5));
    sums.sort_by(|a, b| b.1.total_cmp(&a.1));
    println!("\n{title}");
    for (name, cost) in sums.iter().take(60) {
        println!("{cost:9.1} {name}");
    }
}

/// The last three parts of the path.
fn file(place: &Place) -> String {
    let start = place
        .file
        .rmatch_indices('/')
        .nth(2)
        .map_or(0, |it| it.0 + 1);
    place.file[start..].into()
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let profile = measure(options)?;
    println!("{} instructions a cycle", profile.count().text());
    print_by("By function", &profile, |place| place.function.clone());
    print_by("By file", &profile, file);
    if options.lines {
        print_by("By line", &profile, |place| {
            format!("{}:{}", file(place), place.line)
        });
    }
    Ok(())
}
