//! The two data files.

use std::{collections::BTreeMap, fs};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::home;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Language {
    Rust,
    C,
}

impl Language {
    pub(crate) const ALL: [Self; 2] = [Self::Rust, Self::C];
}

/// By a workload's name, and then by language.
pub(crate) type Rows<T> = BTreeMap<String, BTreeMap<Language, T>>;

/// Of one cycle.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Cost {
    pub(crate) instructions: u32,
    /// Those of them that are in `memcpy` or `memset`, whose number depends on the CPU.
    pub(crate) copying: u32,
    pub(crate) nanoseconds: Option<f64>,
}

impl Cost {
    pub(crate) fn outside_copies(self) -> f64 {
        f64::from(self.instructions - self.copying)
    }
}

/// `figures.json`, which `--update` writes.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Figures {
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(crate) machine: String,
    /// The bytes that busdma adds to the minimal kernel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) code: Option<u64>,
    pub(crate) cycles: Rows<Cost>,
    pub(crate) scaling: Rows<f64>,
    pub(crate) tables: BTreeMap<String, Vec<String>>,
}

/// `freebsd.json`, which is recorded from FreeBSD's own code, outside this project.
#[derive(Deserialize)]
pub(crate) struct FreeBsd {
    /// The machine on which `speeds` were measured.
    pub(crate) timed: String,
    pub(crate) cycles: BTreeMap<String, Cost>,
    /// FreeBSD's time over ours, from alternating rounds.
    pub(crate) speeds: Rows<f64>,
}

fn read<T: DeserializeOwned>(name: &str) -> Result<T> {
    let parse = || anyhow::Ok(serde_json::from_slice(&fs::read(home().join(name))?)?);
    parse().with_context(|| format!("cannot read {name}"))
}

impl FreeBsd {
    pub(crate) fn read() -> Result<Self> {
        read("freebsd.json")
    }

    pub(crate) fn mean_speed(&self, language: Language) -> Option<f64> {
        geometric_mean((self.speeds.values()).filter_map(|row| row.get(&language).copied()))
    }
}

impl Figures {
    pub(crate) fn read() -> Result<Self> {
        read("figures.json")
    }

    pub(crate) fn write(&self) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        Ok(fs::write(home().join("figures.json"), text)?)
    }

    /// The geometric mean of the instructions outside the copies, over that of `recorded`.
    pub(crate) fn over(&self, recorded: &Self) -> Result<f64> {
        let mut ratios = Vec::new();
        for (name, row) in &self.cycles {
            for (language, cost) in row {
                let before = find(&recorded.cycles, name, *language);
                let before = before.with_context(|| format!("{name} is new: run with --update"))?;
                ratios.push(cost.outside_copies() / before.outside_copies());
            }
        }
        geometric_mean(ratios).context("nothing was counted")
    }
}

pub(crate) fn find<T: Copy>(rows: &Rows<T>, name: &str, language: Language) -> Option<T> {
    rows.get(name)?.get(&language).copied()
}

pub(crate) fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let logs = Vec::from_iter(values.into_iter().map(f64::ln));
    (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
}

#[test]
fn a_gain_offsets_a_loss_and_copying_does_not_count() {
    let figures = |rows: &[(&str, u32, u32)]| {
        let row = |&(name, instructions, copying): &(&str, u32, u32)| {
            let cost = Cost {
                instructions,
                copying,
                nanoseconds: None,
            };
            (name.into(), [(Language::C, cost)].into())
        };
        Figures {
            cycles: rows.iter().map(row).collect(),
            ..Figures::default()
        }
    };
    let recorded = figures(&[("a", 100, 0), ("b", 300, 100)]);
    let ratio = figures(&[("a", 800, 0), ("b", 1000, 900)]).over(&recorded);
    assert!((ratio.unwrap() - 2.0).abs() < 1e-9);
    assert!(figures(&[("c", 1, 0)]).over(&recorded).is_err());
}
