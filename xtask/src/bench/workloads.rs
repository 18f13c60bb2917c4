//! The workloads whose instructions are counted, and the programs that run them.

use anyhow::Result;

use super::{
    figures::{C, Count, FREEBSD, RUST, Row},
    program::{Program, in_parallel},
};

pub(super) struct Workload {
    pub(super) name: &'static str,
    /// For a ring, whole turns of its list of buffers.
    pub(super) cycles: u32,
    pub(super) in_c: bool,
    /// The instructions of FreeBSD's own code, and those of them that copy. docs/performance.md has the method.
    freebsd: Option<(u32, u32)>,
}

impl Workload {
    const fn new(name: &'static str, cycles: u32) -> Self {
        Self {
            name,
            cycles,
            in_c: false,
            freebsd: None,
        }
    }

    const fn freebsd(self, total: u32, copy: u32) -> Self {
        Self {
            freebsd: Some((total, copy)),
            ..self
        }
    }

    const fn in_c(self) -> Self {
        Self { in_c: true, ..self }
    }

    pub(super) fn freebsd_count(&self) -> Option<Count> {
        (self.freebsd).map(|(total, copy)| Count::recorded(total.into(), copy.into()))
    }
}

const PACKETS: u32 = 4084;
const REQUESTS: u32 = 1004;
pub(super) const REPEATS: u32 = 10_000;

const RINGS: [Workload; 22] = [
    Workload::new("R1", PACKETS).in_c().freebsd(178, 0),
    Workload::new("R2", PACKETS).in_c().freebsd(417, 0),
    Workload::new("R3", PACKETS).in_c().freebsd(737, 219),
    Workload::new("R3short", PACKETS).in_c().freebsd(737, 219),
    Workload::new("R4", PACKETS).in_c().freebsd(1409, 121),
    Workload::new("R5", PACKETS).in_c().freebsd(3529, 0),
    Workload::new("R6", REQUESTS).in_c().freebsd(22_433, 13_855),
    Workload::new("R6r", REQUESTS)
        .in_c()
        .freebsd(22_433, 13_855),
    Workload::new("R6rwhole", REQUESTS)
        .in_c()
        .freebsd(22_433, 13_855),
    Workload::new("R7rx", PACKETS).in_c().freebsd(403, 0),
    Workload::new("R7tx", PACKETS).in_c().freebsd(764, 0),
    Workload::new("R8rx", PACKETS).freebsd(5288, 0),
    Workload::new("R8st", REQUESTS).freebsd(244_338, 0),
    Workload::new("R9", PACKETS).in_c().freebsd(956, 219),
    Workload::new("R10map", PACKETS).in_c().freebsd(257, 0),
    Workload::new("R6default", REQUESTS).in_c(),
    Workload::new("R10tag", PACKETS).in_c(),
    Workload::new("R10mem", PACKETS).in_c(),
    Workload::new("R10obj", PACKETS),
    Workload::new("R10objfull", PACKETS),
    Workload::new("recycle", PACKETS),
    Workload::new(PLAIN_COPY, PACKETS),
];

/// The workload that shows how good this machine's `memcpy` is.
pub(super) const PLAIN_COPY: &str = "memcpy";

const ONE_MAP: [Workload; 8] = [
    Workload::new("W1", REPEATS).in_c().freebsd(166, 0),
    Workload::new("W2", REPEATS).in_c().freebsd(407, 0),
    Workload::new("W3", REPEATS).in_c().freebsd(2000, 0),
    Workload::new("W4", REPEATS).in_c().freebsd(13_936, 0),
    Workload::new("W5", REPEATS).in_c().freebsd(772, 218),
    Workload::new("noncoherent", REPEATS),
    Workload::new("iommu", REPEATS),
    Workload::new("unequal", REPEATS),
];

/// Workloads, with the name of their program in each language.
pub(super) struct Suite {
    pub(super) workloads: &'static [Workload],
    rust: &'static str,
    c: &'static str,
}

impl Suite {
    pub(super) const RINGS: Self = Self {
        workloads: &RINGS,
        rust: "rings",
        c: "rings",
    };
    pub(super) const ONE_MAP: Self = Self {
        workloads: &ONE_MAP,
        rust: "busdma-bench",
        c: "cycles",
    };
    pub(super) const ALL: [Self; 2] = [Self::RINGS, Self::ONE_MAP];

    pub(super) fn rust(&self) -> Result<Program> {
        Program::rust("lto", self.rust)
    }

    pub(super) fn no_lto(&self) -> Result<Program> {
        Program::rust("release", self.rust)
    }

    pub(super) fn c(&self) -> Result<Program> {
        Program::c(self.c)
    }

    /// A row for each workload.
    pub(super) fn count(&self) -> Result<Vec<Row>> {
        let (rust, c) = (self.rust()?, self.c()?);
        in_parallel(self.workloads, |workload| {
            let count = |program: &Program| program.instructions(&[workload.name], workload.cycles);
            Ok(Row::new(workload.name)
                .with(RUST, count(&rust)?)
                .maybe(C, workload.in_c.then(|| count(&c)).transpose()?)
                .maybe(FREEBSD, workload.freebsd_count()))
        })
    }
}
