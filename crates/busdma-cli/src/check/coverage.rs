//! Which of a C program's loads and syncs no run has reached.
//!
//! The headers put each one's `file:line` in a section of the program, and the library tells of those that it meets.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};

use busdma_sim::report::Report;
use object::{Object, ObjectSection, ReadCache};
use serde_json::{Map, Value, json};

const CALLS: [&str; 2] = ["loads", "syncs"];

#[derive(Default)]
pub(super) struct Coverage {
    programs: BTreeSet<PathBuf>,
    /// The places of each of `CALLS`.
    places: [BTreeSet<String>; 2],
    ran: BTreeSet<String>,
}

impl Coverage {
    pub(super) fn add(&mut self, report: &Report) {
        self.ran.extend(report.ran.iter().cloned());
        for program in &report.programs {
            // A program that the command has removed again goes uncounted.
            if self.programs.insert(program.clone()) {
                self.read(program);
            }
        }
    }

    fn read(&mut self, program: &Path) -> Option<()> {
        let file = ReadCache::new(File::open(program).ok()?);
        let program = object::File::parse(&file).ok()?;
        for (calls, places) in CALLS.iter().zip(&mut self.places) {
            let section = program.section_by_name(&format!(".busdma.{calls}"));
            let bytes = section.and_then(|it| it.data().ok()).unwrap_or_default();
            let strings = bytes.split(|&byte| byte == 0).filter(|it| !it.is_empty());
            places.extend(strings.map(|it| String::from_utf8_lossy(it).into_owned()));
        }
        Some(())
    }

    /// For each kind of call that the programs have: its name, its count, and those that never ran.
    fn tally(&self) -> impl Iterator<Item = (&str, usize, Vec<&String>)> {
        let kinds = CALLS.into_iter().zip(&self.places);
        kinds
            .filter(|(_, all)| !all.is_empty())
            .map(|(calls, all)| {
                let mut missed = Vec::from_iter(all.difference(&self.ran));
                missed.sort_by_key(|it| {
                    it.rsplit_once(':')
                        .map(|(file, line)| (file, line.len(), line))
                });
                (calls, all.len(), missed)
            })
    }

    pub(super) fn to_json(&self) -> Value {
        let entries = self.tally().map(|(calls, total, missed)| {
            let counts = json!({ "total": total, "ran": total - missed.len(), "not_run": missed });
            (calls.into(), counts)
        });
        Map::from_iter(entries).into()
    }

    pub(super) fn print(&self, out: &mut impl Write) -> io::Result<()> {
        for (calls, total, missed) in self.tally() {
            let rest = if missed.is_empty() {
                ""
            } else {
                " These were not tested:"
            };
            writeln!(
                out,
                "\n{} of {total} {calls} ran.{rest}",
                total - missed.len()
            )?;
            missed.iter().try_for_each(|it| writeln!(out, "  {it}"))?;
        }
        Ok(())
    }
}
