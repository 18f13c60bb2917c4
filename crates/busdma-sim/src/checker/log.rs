//! The findings of one machine.

use super::{Site, help::Api};
use crate::{
    Finding, Kind, Severity, Spec,
    report::{self, Record},
};

/// What a finding says.
pub(super) struct Account {
    pub(super) message: String,
    pub(super) notes: Vec<String>,
    /// By default, the usual help for the kind, in the language of the site.
    pub(super) help: Option<&'static str>,
}

impl From<(String, Vec<String>)> for Account {
    fn from((message, notes): (String, Vec<String>)) -> Self {
        Self {
            message,
            notes,
            help: None,
        }
    }
}

pub(super) struct Log {
    spec: Spec,
    /// Whether the machine looks for mistakes at all.
    pub(super) checks: bool,
    pub(super) forgives_leaks: bool,
    entries: Vec<Entry>,
}

struct Entry {
    site: Site,
    /// A forked child neither repeats nor adds to what it inherits.
    process: u32,
    finding: Finding,
}

impl Log {
    pub(super) fn new(spec: Spec, checks: bool) -> Self {
        Self {
            spec,
            checks,
            forgives_leaks: false,
            entries: Vec::new(),
        }
    }

    /// `describe` is not called for a repeat.
    pub(super) fn report<A: Into<Account>>(
        &mut self,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> A,
    ) {
        self.add(Severity::Error, kind, site, describe);
    }

    pub(super) fn add<A: Into<Account>>(
        &mut self,
        severity: Severity,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> A,
    ) {
        if !self.checks || (kind == Kind::Leak && self.forgives_leaks) {
            return;
        }
        let (site, callers) = site.resolve();
        let process = std::process::id();
        let key = (site, process, kind, severity);
        let mut known = self.entries.iter_mut();
        if let Some(known) =
            known.find(|it| (it.site, it.process, it.finding.kind, it.finding.severity) == key)
        {
            known.finding.count += 1;
            return;
        }
        let Account {
            message,
            mut notes,
            help,
        } = describe().into();
        notes.extend_from_slice(callers);
        let finding = Finding {
            kind,
            machine: self.spec.to_string(),
            location: site.to_string(),
            message,
            notes,
            count: 1,
            help: help.unwrap_or(Api::at(site).help(kind)).into(),
            severity,
        };
        report::send(|| Record::Found(finding.clone()));
        self.entries.push(Entry {
            site,
            process,
            finding,
        });
    }

    pub(super) fn take(&mut self, severity: Severity) -> Vec<Finding> {
        let taken = self
            .entries
            .extract_if(.., |it| it.finding.severity == severity);
        let own = taken.filter(|it| it.process == std::process::id());
        let mut findings: Vec<_> = own.map(|it| it.finding).collect();
        for repeated in findings.iter().filter(|finding| finding.count > 1) {
            report::send(|| {
                Record::Found(Finding {
                    count: repeated.count - 1,
                    ..repeated.clone()
                })
            });
        }
        findings.retain(|finding| !report::is_allowed(finding));
        findings
    }
}
