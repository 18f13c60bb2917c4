//! The string that names a machine.

use std::{fmt, str::FromStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Model {
    Direct,
    Dma32,
    Isa,
    Offset,
    Noncoherent,
    Iommu,
    Encrypted,
}

const MODELS: [(&str, Model); 7] = [
    ("direct", Model::Direct),
    ("dma32", Model::Dma32),
    ("isa", Model::Isa),
    ("offset", Model::Offset),
    ("noncoherent", Model::Noncoherent),
    ("iommu", Model::Iommu),
    ("encrypted", Model::Encrypted),
];

/// A machine and its options, such as `dma32,bounce-pages=4,seed=7`. It prints as it parses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Spec {
    pub(crate) model: Model,
    pub(crate) seed: u64,
    pub(crate) bounce_pages: Option<u64>,
    pub(crate) page_size: u64,
    pub(crate) cache_line: u64,
    pub(crate) fail_nth: Option<u64>,
    pub(crate) strict: bool,
    pub(crate) watch_cpu: bool,
    pub(crate) keep_going: bool,
}

/// Why a string names no machine.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(String);

impl Spec {
    /// The seven machines, with default options.
    pub fn all() -> impl Iterator<Item = Self> {
        MODELS.into_iter().map(|(_, model)| Self {
            model,
            ..Self::default()
        })
    }

    /// The machine that `BUSDMA_MACHINE` names, if it is set and not empty.
    ///
    /// # Errors
    ///
    /// If it names none.
    pub fn from_env() -> Result<Option<Self>, SpecError> {
        let text = std::env::var_os("BUSDMA_MACHINE").filter(|text| !text.is_empty());
        let parsed = text.map(|text| text.to_string_lossy().parse()).transpose();
        parsed.map_err(|error| SpecError(format!("BUSDMA_MACHINE: {error}")))
    }

    /// The machine's name, without options.
    pub fn name(&self) -> &'static str {
        MODELS[self.model as usize].0
    }

    /// What scatters the pages.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The same machine with another seed.
    #[must_use]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The same machine, on which the `nth` allocation or load fails, counting from 1.
    #[must_use]
    pub fn failing(self, nth: u64) -> Self {
        Self {
            fail_nth: Some(nth).filter(|&nth| nth != 0),
            ..self
        }
    }

    /// The same machine with the option `strict`: the checker holds drivers to the letter of the
    /// manual page, on coherent memory too.
    #[must_use]
    pub fn strict(self) -> Self {
        Self {
            strict: true,
            ..self
        }
    }

    /// Whether it has the option `strict`.
    pub fn is_strict(&self) -> bool {
        self.strict
    }

    /// The same machine with the option `watch-cpu`: the checker follows the CPU's own accesses. The
    /// program then [runs under Valgrind](crate::restart_under_valgrind).
    #[must_use]
    pub fn watching_cpu(self) -> Self {
        Self {
            watch_cpu: true,
            ..self
        }
    }

    /// Whether it has the option `watch-cpu`.
    pub fn watches_cpu(&self) -> bool {
        self.watch_cpu
    }

    /// The same machine with the option `keep-going`: a missing sync is reported, and the bytes then
    /// move as if it had been made.
    #[must_use]
    pub fn keeping_going(self) -> Self {
        Self {
            keep_going: true,
            ..self
        }
    }

    fn set(&mut self, option: &str) -> Result<(), SpecError> {
        let (name, text) = option.split_once('=').unwrap_or((option, ""));
        let (name, text) = (name.trim(), text.trim());
        let number = |expected: &str, valid: fn(u64) -> bool| {
            let parsed = text
                .strip_prefix("0x")
                .map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16));
            let error = || SpecError(format!("{name} is `{text}`, but must be {expected}"));
            parsed.ok().filter(|&value| valid(value)).ok_or_else(error)
        };
        let switch = || match text {
            "" | "1" | "true" => Ok(true),
            "0" | "false" => Ok(false),
            _ => Err(SpecError(format!(
                "{name} is `{text}`, but must be 0, 1 or left out"
            ))),
        };
        match name {
            "watch-cpu" => self.watch_cpu = switch()?,
            "keep-going" => self.keep_going = switch()?,
            "strict" => self.strict = switch()?,
            "seed" => self.seed = number("a number", |_| true)?,
            "bounce-pages" => self.bounce_pages = Some(number("a number", |_| true)?),
            "page-size" => {
                self.page_size = number("4096, 16384 or 65536", |n| {
                    matches!(n, 4096 | 16384 | 65536)
                })?
            }
            "cache-line" => {
                self.cache_line = number("a power of two up to 4096", |n| {
                    n.is_power_of_two() && n <= 4096
                })?
            }
            "fail-nth" => self.fail_nth = Some(number("at least 1", |n| n != 0)?),
            _ => {
                let valid = "seed, bounce-pages, page-size, cache-line, fail-nth, strict, watch-cpu, keep-going";
                return Err(SpecError(format!(
                    "unknown option `{name}`; the options are {valid}"
                )));
            }
        }
        Ok(())
    }
}

impl Default for Spec {
    /// `direct`.
    fn default() -> Self {
        Self {
            model: Model::Direct,
            seed: 0,
            bounce_pages: None,
            page_size: 4096,
            cache_line: 64,
            fail_nth: None,
            strict: false,
            watch_cpu: false,
            keep_going: false,
        }
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let mut spec = Self::all()
            .find(|spec| spec.name() == name)
            .ok_or_else(|| {
                let valid = MODELS.map(|model| model.0).join(", ");
                SpecError(format!(
                    "unknown machine `{name}`; the machines are {valid}"
                ))
            })?;
        parts
            .filter(|part| !part.is_empty())
            .try_for_each(|option| spec.set(option))?;
        Ok(spec)
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let default = Self::default();
        let changed = |value, default| (value != default).then_some(value);
        f.write_str(self.name())?;
        for (name, value) in [
            ("bounce-pages", self.bounce_pages),
            ("page-size", changed(self.page_size, default.page_size)),
            ("cache-line", changed(self.cache_line, default.cache_line)),
            ("seed", changed(self.seed, default.seed)),
            ("fail-nth", self.fail_nth),
        ] {
            value.map_or(Ok(()), |value| write!(f, ",{name}={value}"))?;
        }
        for (name, on) in [
            ("strict", self.strict),
            ("watch-cpu", self.watch_cpu),
            ("keep-going", self.keep_going),
        ] {
            if on {
                write!(f, ",{name}")?;
            }
        }
        Ok(())
    }
}
