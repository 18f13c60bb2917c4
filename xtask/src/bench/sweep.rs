//! Every mix of a tag and buffers on every bus, to show where the cost jumps.

use anyhow::{Context, Result, ensure};

use super::{
    figures::{Column, Count, Row, Table, column},
    program::{Program, in_parallel, numbers},
};

/// A case above this share of FreeBSD's estimate is a cliff.
const CLIFF: f64 = 2.0 / 3.0;
const SHARE: Column = column("Ours over it", "");

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only the mixes whose names start with one of these
    mixes: Vec<String>,
}

/// The means over a mix's buffers.
struct Load {
    fragments: f64,
    /// A page counts once for each fragment that touches it.
    pages: f64,
    bounced_pages: f64,
    /// The share of loads that bounce any page.
    bounced: f64,
    tag_could_bounce: bool,
}

impl Load {
    /// FreeBSD's instructions outside the copies, by a straight line through its measured workloads.
    fn freebsd_estimate(&self, bus: &str) -> f64 {
        if bus == "iommu" {
            return 5288.0 * self.fragments + 7590.0 * (self.pages - self.fragments);
        }
        let walk = 70.0 + 49.0 * self.fragments + 59.0 * self.pages;
        let count = if self.tag_could_bounce {
            47.0 * self.pages
        } else {
            0.0
        };
        let cache = if bus == "cached" {
            174.0 + 51.0 * self.pages
        } else {
            0.0
        };
        walk + count + cache + 142.0 * self.bounced + 151.0 * self.bounced_pages
    }
}

fn row(line: &str, count: Count) -> Result<Row> {
    let (bus, rest) = line.split_once(' ').context("a case has no figures")?;
    let [
        cycles,
        could_bounce,
        fragments,
        pages,
        bounced_pages,
        bounced,
    ] = numbers(rest)?;
    let load = Load {
        fragments,
        pages,
        bounced_pages,
        bounced,
        tag_could_bounce: could_bounce != 0.0,
    };
    let (ours, estimate) = (
        (count.total - count.copy) / cycles,
        load.freebsd_estimate(bus),
    );
    Ok(Row::new(bus)
        .with(column("A cycle", ""), ours)
        .with(column("A fragment", ""), ours / fragments)
        .with(column("A page", ""), ours / pages)
        .with(column("Copying", ""), (count.copy / cycles).round())
        .with(column("FreeBSD, estimated", ""), estimate)
        .with(SHARE, ours / estimate))
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let program = Program::rust("lto", "sweep")?;
    let all = program.output(&[])?;
    let wanted =
        |mix: &&str| options.mixes.is_empty() || options.mixes.iter().any(|it| mix.starts_with(it));
    let mixes: Vec<_> = all.lines().filter(wanted).collect();
    ensure!(
        !mixes.is_empty(),
        "there is no such mix. These are all:\n{all}"
    );
    let tables = in_parallel(&mixes, |&mix| {
        let (profiles, printed) = program.measured_calls(&[mix])?;
        ensure!(
            profiles.len() == printed.lines().count(),
            "callgrind missed a case of {mix}"
        );
        let rows = printed
            .lines()
            .zip(profiles)
            .map(|(line, profile)| row(line, profile.count()));
        Ok(Table {
            title: mix,
            rows: rows.collect::<Result<_>>()?,
        })
    })?;
    println!(
        "Instructions outside the copies, in Rust. FreeBSD's are not measured, but estimated.\n"
    );
    tables.iter().for_each(|table| println!("{}", table.text()));
    println!("Above two thirds of the estimate:");
    for Table { title, rows } in &tables {
        let shares = rows
            .iter()
            .filter_map(|row| Some((&row.name, row.value(SHARE)?)));
        let cliffs = shares
            .filter(|it| it.1 > CLIFF)
            .map(|(bus, share)| format!("{bus} {share:.2}"));
        let cliffs: Vec<_> = cliffs.collect();
        if !cliffs.is_empty() {
            println!("{title:20}{}", cliffs.join(", "));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{super::workloads::Suite, *};

    #[test]
    fn the_estimate_is_within_a_twentieth_of_each_measured_ring() {
        let (cluster, packet, request) = ((1.0, 1.0), (3.0, 3.375), (1.0, 32.5));
        for (name, bus, (fragments, pages), tag_could_bounce) in [
            ("R1", "direct", cluster, false),
            ("R2", "direct", packet, false),
            ("R3", "bounced", cluster, true),
            ("R4", "bounced", packet, true),
            ("R5", "direct", request, true),
            ("R6", "bounced", request, true),
            ("R7rx", "cached", cluster, false),
            ("R7tx", "cached", packet, false),
            ("R8rx", "iommu", cluster, false),
            ("R8st", "iommu", request, true),
        ] {
            let bounced = f64::from(bus == "bounced");
            let load = Load {
                fragments,
                pages,
                bounced_pages: bounced * pages,
                bounced,
                tag_could_bounce,
            };
            let measured = Suite::RINGS
                .workloads
                .iter()
                .find(|it| it.name == name)
                .unwrap()
                .freebsd_count();
            let ratio = load.freebsd_estimate(bus) / measured.unwrap().own();
            assert!((0.95..1.05).contains(&ratio), "{name}: {ratio}");
        }
    }
}
