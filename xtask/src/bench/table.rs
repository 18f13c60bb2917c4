//! The cost of one cycle, beside its peers'.

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use super::program::Program;
use crate::shell;

/// FreeBSD 13.0's x86 code, built with gcc 12 at -O2 and run in user space by the same method.
const FREEBSD: [(&str, f64); 7] = [
    ("W1", 166.0),
    ("W2", 407.0),
    ("W3", 2000.0),
    ("W4", 13936.0),
    ("W5", 772.0),
    ("W6", 1.36),
    ("W7", 0.15),
];

/// The workloads whose instructions are counted.
pub(super) const COUNTED: [&str; 8] = [
    "W1",
    "W2",
    "W3",
    "W4",
    "W5",
    "noncoherent",
    "iommu",
    "unequal",
];

const LEGEND: &str = "
W6 is time over memcpy's. W7 is two threads' throughput over one's, and its peer is memcpy's.
create_join is nanoseconds, and its peer is std::thread. The rest are instructions, and their
peer is dma-api. The ratio is ours over FreeBSD's, or else over the peer's.
";

#[derive(Default)]
pub(super) struct Row {
    pub(super) name: String,
    pub(super) lto: Option<f64>,
    pub(super) no_lto: Option<f64>,
    pub(super) barriers: Option<f64>,
    pub(super) c: Option<f64>,
    pub(super) peer: Option<f64>,
    pub(super) freebsd: Option<f64>,
}

impl Row {
    fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            freebsd: FREEBSD.iter().find(|it| it.0 == name).map(|it| it.1),
            ..Self::default()
        }
    }

    /// Each with its heading, and the end of its JSON key.
    fn cells(&self) -> [(&'static str, &'static str, Option<f64>); 7] {
        let ratio = self.lto.or(self.no_lto).zip(self.freebsd.or(self.peer));
        let cells = [
            ("LTO", "", self.lto),
            ("no LTO", "_no_lto", self.no_lto),
            ("barriers", "_barriers", self.barriers),
            ("C", "_c", self.c),
            ("peer", "_peer", self.peer),
            ("FreeBSD", "_freebsd", self.freebsd),
            ("ratio", "_ratio", ratio.map(|(ours, theirs)| ours / theirs)),
        ];
        cells.map(|(heading, key, it)| (heading, key, it.map(|it| (it * 1e3).round() / 1e3)))
    }
}

pub(super) fn measure() -> Result<Vec<Row>> {
    let (lto, no_lto, c) = (
        Program::rust("lto")?,
        Program::rust("release")?,
        Program::c()?,
    );
    let mut rows = Vec::new();
    for name in COUNTED {
        let row = Row::new(name);
        let peer = matches!(name, "W1" | "W5").then(|| lto.instructions(&["dma-api", name]));
        rows.push(Row {
            lto: Some(lto.instructions(&[name])?),
            no_lto: Some(no_lto.instructions(&[name])?),
            barriers: Some(lto.barriers(name)?),
            c: row.freebsd.map(|_| c.instructions(&[name])).transpose()?,
            peer: peer.transpose()?,
            ..row
        });
    }
    for name in ["W6", "W7"] {
        let peer = (name == "W7").then(|| lto.figure(&["time", "W7_memcpy"]));
        rows.push(Row {
            lto: Some(lto.figure(&["time", name])?),
            no_lto: Some(no_lto.figure(&["time", name])?),
            peer: peer.transpose()?,
            ..Row::new(name)
        });
    }
    rows.push(create_and_join()?);
    Ok(rows)
}

fn create_and_join() -> Result<Row> {
    let bench = [
        "bench",
        "--quiet",
        "--package",
        "kthread",
        "--bench",
        "threads",
    ];
    let figures: Value = serde_json::from_str(&shell::output(shell::cargo().args(bench))?)?;
    let figure = |key| figures[key].as_f64().with_context(|| format!("no {key}"));
    Ok(Row {
        no_lto: Some(figure("create_join_kthread_ns")?.round()),
        peer: Some(figure("create_join_std_ns")?.round()),
        ..Row::new("create_join")
    })
}

pub(super) fn json(rows: &[Row]) -> Value {
    let mut object = Map::new();
    for row in rows {
        for (_, key, figure) in row.cells() {
            object.extend(figure.map(|figure| (format!("{}{key}", row.name), figure.into())));
        }
    }
    object.into()
}

pub(super) fn text(rows: &[Row]) -> String {
    let line = |name: &str, cells: [String; 7]| {
        format!(
            "{name:12}{}\n",
            cells.map(|cell| format!("{cell:>9}")).concat()
        )
    };
    let headings = Row::default().cells().map(|cell| cell.0.into());
    let show = |figure: Option<f64>| figure.map(|it| it.to_string()).unwrap_or_default();
    let lines = rows
        .iter()
        .map(|row| line(&row.name, row.cells().map(|cell| show(cell.2))));
    line("", headings) + &lines.collect::<String>() + LEGEND
}
