//! What the two programs can run.

use anyhow::{Context, Result};

use crate::figures::Language;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// One cycle's instructions and time.
    Cycle,
    /// Two threads' throughput over one's.
    Scaling,
    /// The program prints a table.
    Table,
}

pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) description: &'static str,
    pub(crate) kind: Kind,
    in_c: bool,
}

impl Workload {
    pub(crate) fn has(&self, language: Language) -> bool {
        self.in_c || language == Language::Rust
    }

    /// Whether a cycle copies many pages, so that fewer will do.
    pub(crate) fn is_slow(&self) -> bool {
        self.name.starts_with("R6") || matches!(self.name, "R8st" | "R11st")
    }

    const fn rust_only(mut self) -> Self {
        self.in_c = false;
        self
    }

    const fn of(mut self, kind: Kind) -> Self {
        self.kind = kind;
        self
    }
}

const fn cycle(name: &'static str, description: &'static str) -> Workload {
    Workload {
        name,
        description,
        kind: Kind::Cycle,
        in_c: true,
    }
}

pub(crate) const ALL: &[Workload] = &[
    cycle("R1", "Receive 2 KiB"),
    cycle("R2", "Transmit 1 to 5 fragments"),
    cycle("R3", "Receive, bounced"),
    cycle("R3fill", "Receive, bounced, told that it fills"),
    cycle("R4", "Transmit, bounced"),
    cycle("R5", "Write 4 to 256 KiB to a disk"),
    cycle("R6", "Disk write, bounced"),
    cycle("R6r", "Disk read, bounced"),
    cycle("R6fill", "Disk read, bounced, told that it fills"),
    cycle("R6q", "Disk write, bounced, two in flight"),
    cycle("R6default", "Disk write, bounced, default pool"),
    cycle("R7rx", "Receive behind a cache"),
    cycle("R7tx", "Transmit behind a cache"),
    cycle("R8rx", "Receive behind an IOMMU").rust_only(),
    cycle("R8st", "Disk write behind an IOMMU").rust_only(),
    cycle("R9", "A deferred load"),
    cycle("R10map", "Create and destroy a map"),
    cycle("R10tag", "Create and destroy a tag"),
    cycle("R10mem", "Allocate and free a loaded page"),
    cycle("R10obj", "Take and return a pooled object").rust_only(),
    cycle("R10objfull", "The same, with 4,000 of 4,096 out").rust_only(),
    cycle("jumbo", "Receive 9 KiB"),
    cycle("jumboB", "Transmit 9 KiB, bounced"),
    cycle("tso", "Transmit a chain of 32"),
    cycle("bio", "Write an unmapped page"),
    cycle("bioB", "Write an unmapped page, bounced"),
    cycle("uio", "Write 8 pieces of odd lengths"),
    cycle("seg512", "Write in segments of 512 bytes"),
    cycle("coalesce", "Transmit in at most 2 segments"),
    cycle("R1cold", "Receive, with 16,384 maps"),
    cycle("R2cold", "Transmit, with 16,384 maps"),
    cycle("R3cold", "Receive, bounced, with 16,384 maps"),
    cycle("R11tx", "Transmit, bounced").of(Kind::Scaling),
    cycle("R11st", "Disk write, bounced").of(Kind::Scaling),
    cycle("reserve", "What idle maps reserve")
        .of(Kind::Table)
        .rust_only(),
    cycle("pressure", "Loads that a busy pool refuses")
        .of(Kind::Table)
        .rust_only(),
];

/// Those that are named, or all.
pub(crate) fn choose(names: &[String]) -> Result<Vec<&'static Workload>> {
    if names.is_empty() {
        return Ok(ALL.iter().collect());
    }
    let known = Vec::from_iter(ALL.iter().map(|it| it.name)).join(" ");
    let find = |name| {
        let found = ALL.iter().find(|it| it.name == name);
        found.with_context(|| format!("no workload is called {name}. These are: {known}"))
    };
    names.iter().map(find).collect()
}
