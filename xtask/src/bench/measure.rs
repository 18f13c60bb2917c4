//! The tables of `cargo xtask bench`.

use anyhow::{Context, Result};
use serde_json::Value;

use super::{
    copy,
    figures::{Column, FREEBSD, RUST, Row, Table, column},
    growth,
    program::Program,
    size, vfio,
    workloads::{REPEATS, Suite, Workload},
};

const NO_LTO: Column = column("No LTO", "_no_lto");
const PEER: Column = column("Peer", "_peer");
const RATIO: Column = column("Ratio", "_ratio");

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Part {
    /// The work of real drivers
    Rings,
    /// One map and one buffer
    OneMap,
    /// Beside `memcpy`, and on two threads
    Scaling,
    /// What maps set aside
    Reserve,
    /// Loads that a busy pool refuses
    Pressure,
    /// The code that a minimal kernel gains
    Size,
    /// Kernel threads beside the standard library's
    Kthread,
    /// A load among a thousand others, and among a million
    Growth,
    /// `busdma copy` beside `cp`
    Copy,
    /// The NVMe driver beside Linux's, which needs QEMU
    Vfio,
}

impl Part {
    pub(super) fn is_slow(self) -> bool {
        matches!(self, Self::Growth | Self::Copy | Self::Vfio)
    }

    pub(super) fn measure(self) -> Result<Table<'static>> {
        let table = |title, rows| Ok(Table { title, rows });
        match self {
            Self::Rings => table(
                "Full rings: instructions a cycle, with the C library's in brackets, and nanoseconds.",
                full_rings(&Suite::RINGS)?,
            ),
            Self::OneMap => table(
                "One map: instructions a cycle. The peer is dma-api.",
                one_map(&Suite::ONE_MAP)?,
            ),
            Self::Scaling => table(
                "W6 is time over memcpy's. The rest are two threads' throughput over one's, and their peer is\n\
                memcpy's. R11tx is R4, and R11st is R6.",
                scaling()?,
            ),
            Self::Reserve => table("What 4,096 maps hold, with default settings.", reserve()?),
            Self::Pressure => table(
                "Loads that would fit a pool of 1,024 or 4,096 pages, when it is kept at most so full.",
                pressure()?,
            ),
            Self::Size => table(
                "The bytes that busdma adds to a minimal kernel.",
                vec![size::measure()?.row()],
            ),
            Self::Kthread => table(
                "Kernel threads. The baselines are std::thread, a Condvar, and 10 sleepers in place of 2,000.",
                kthread()?,
            ),
            Self::Growth => growth::table(),
            Self::Copy => copy::table(),
            Self::Vfio => vfio::table(),
        }
    }
}

/// Adds ours over FreeBSD's, or else over the peer's.
fn with_ratio(row: Row) -> Row {
    let ours = row.value(RUST);
    let theirs = row.value(FREEBSD).or(row.value(PEER));
    let ratio = ours.zip(theirs).map(|(ours, theirs)| ours / theirs);
    row.maybe(RATIO, ratio)
}

/// The best of several runs, since other work only ever adds time.
fn nanoseconds(program: &Program, workload: &Workload) -> Result<f64> {
    let cycles = (10 * workload.cycles).to_string();
    let mut runs = (0..7).map(|_| program.figure(&[workload.name, &cycles]));
    runs.try_fold(f64::INFINITY, |best, run| Ok(best.min(run?)))
}

fn full_rings(suite: &Suite) -> Result<Vec<Row>> {
    let (rust, c) = (suite.rust()?, suite.c()?);
    let rows = suite.count()?.into_iter().zip(suite.workloads);
    rows.map(|(row, workload)| {
        let in_c = workload.in_c.then(|| nanoseconds(&c, workload));
        Ok(with_ratio(row)
            .with(column("Rust, ns", "_ns"), nanoseconds(&rust, workload)?)
            .maybe(column("C, ns", "_c_ns"), in_c.transpose()?))
    })
    .collect()
}

fn one_map(suite: &Suite) -> Result<Vec<Row>> {
    let (rust, no_lto) = (suite.rust()?, suite.no_lto()?);
    let rows = suite.count()?.into_iter().zip(suite.workloads);
    rows.map(|(row, &Workload { name, .. })| {
        let barriers = |cycles: u32| rust.figure(&["barriers", name, &cycles.to_string()]);
        let barriers = (barriers(2 * REPEATS)? - barriers(REPEATS)?) / f64::from(REPEATS);
        let peer =
            matches!(name, "W1" | "W5").then(|| rust.instructions(&["dma-api", name], REPEATS));
        Ok(with_ratio(
            row.with(NO_LTO, no_lto.instructions(&[name], REPEATS)?)
                .with(column("Barriers", "_barriers"), barriers.round())
                .maybe(PEER, peer.transpose()?),
        ))
    })
    .collect()
}

fn scaling() -> Result<Vec<Row>> {
    let (lto, no_lto) = (Suite::ONE_MAP.rust()?, Suite::ONE_MAP.no_lto()?);
    let rings = Suite::RINGS.rust()?;
    let one_map = |name, freebsd: f64| {
        anyhow::Ok(
            Row::new(name)
                .with(RUST, lto.figure(&["time", name])?)
                .with(NO_LTO, no_lto.figure(&["time", name])?)
                .with(FREEBSD, freebsd),
        )
    };
    let threads = |name| rings.figure(&["threads", name]);
    let rows = [
        one_map("W6", 1.36)?,
        one_map("W7", 0.15)?.with(PEER, lto.figure(&["time", "W7_memcpy"])?),
        Row::new("R11tx").with(RUST, threads("R4")?),
        Row::new("R11st")
            .with(RUST, threads("R6")?)
            .with(PEER, threads("memcpy")?),
    ];
    Ok(rows.map(with_ratio).into())
}

fn kthread() -> Result<Vec<Row>> {
    let program = Program::benchmark("kthread", "threads")?;
    let figures: Value = serde_json::from_str(&program.output(&[])?)?;
    let row = |name, ours: &str, theirs: &str| {
        let figure = |end: &str| {
            let key = format!("{name}_{end}");
            figures[&key].as_f64().with_context(|| format!("no {key}"))
        };
        anyhow::Ok(
            Row::new(name)
                .with(column("Nanoseconds", "_no_lto"), figure(ours)?)
                .with(column("Baseline", "_peer"), figure(theirs)?)
                .with(RATIO, figure("ratio")?),
        )
    };
    let check = program.instructions(&["suspend-check"], 100 * REPEATS)?;
    Ok(vec![
        row("create_join", "kthread_ns", "std_ns")?,
        row("suspend_resume", "kthread_ns", "condvar_ns")?,
        row("wakeup", "2000_sleepers_ns", "10_sleepers_ns")?,
        Row::new("suspend_check").with(column("Instructions", ""), check.total),
    ])
}

fn reserve() -> Result<Vec<Row>> {
    let program = Program::rust("lto", "pool")?;
    let row = |kind| {
        let [loaded, pool, heap, wide_pool, wide_heap, addresses] =
            program.figures(&["reserve", kind])?;
        Ok(Row::new(&format!("reserve_{kind}"))
            .with(column("Bounced at once", ""), loaded)
            .with(column("Pool, KiB", "_pool_kib"), pool)
            .with(column("A map, bytes", "_map_bytes"), heap)
            .with(column("64-bit: pool", "_wide_pool_kib"), wide_pool)
            .with(column("64-bit: a map", "_wide_map_bytes"), wide_heap)
            .with(column("IOMMU addresses, MiB", "_iova_mib"), addresses))
    };
    ["rx", "tx", "disk", "disk1M"]
        .into_iter()
        .map(row)
        .collect()
}

fn pressure() -> Result<Vec<Row>> {
    let program = Program::rust("lto", "pool")?;
    let row = |percent| {
        let [small, _] = program.figures(&["pressure", "1024", percent])?;
        let [large, used] = program.figures(&["pressure", "4096", percent])?;
        Ok(Row::new(&format!("pressure_{percent}"))
            .with(column("Refused of 1,024, %", "_small"), small)
            .with(column("Refused of 4,096, %", ""), large)
            .with(column("Mean use of 4,096, %", "_use"), used))
    };
    ["50", "80", "90", "100"].into_iter().map(row).collect()
}
