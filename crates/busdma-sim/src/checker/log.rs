//! The findings of one machine.

use super::help::Api;
use crate::{
    finding::{Finding, Kind, Severity},
    report::{self, Allowance, Record},
    site::{Place, Site},
    spec::Spec,
};

/// What a finding says.
pub(crate) struct Account {
    pub(crate) message: String,
    pub(crate) notes: Vec<String>,
    /// By default, the usual help for the kind, in the language of the site.
    pub(crate) help: Option<&'static str>,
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

#[derive(Default)]
pub(crate) struct Log {
    spec: Spec,
    /// Whether the machine looks for mistakes at all.
    pub(crate) checks: bool,
    pub(crate) forgives_leaks: bool,
    /// The call that `fail-nth` has failed.
    pub(crate) failed_call: Option<Site>,
    entries: Vec<Entry>,
}

struct Entry {
    /// With whether it is allowed.
    key: (Kind, Place, bool),
    /// A forked child neither repeats nor adds to what it inherits.
    process: u32,
    finding: Finding,
}

impl Log {
    pub(crate) fn new(spec: Spec, checks: bool) -> Self {
        Self {
            spec,
            checks,
            ..Self::default()
        }
    }

    /// `describe` is not called for a repeat.
    pub(crate) fn report<A: Into<Account>>(
        &mut self,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> A,
    ) {
        self.add(Severity::Error, kind, site, describe);
    }

    pub(crate) fn add<A: Into<Account>>(
        &mut self,
        severity: Severity,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> A,
    ) {
        if !self.checks || (kind == Kind::Leak && self.forgives_leaks) {
            return;
        }
        let (place, process) = (site.place(), std::process::id());
        // One line may be allowed for one of its callers, and not for another.
        let covers = |it: &Allowance| it.covers(kind, &place.to_string(), &site.functions());
        let allowed = report::allowances().iter().any(covers);
        let is_repeat = |Entry { key, finding, .. }: &&mut Entry| {
            *key == (kind, place, allowed) && finding.severity == severity
        };
        if let Some(known) =
            (self.entries.iter_mut().filter(|it| it.process == process)).find(is_repeat)
        {
            known.finding.count += 1;
            return;
        }
        let mut account = describe().into();
        let failed = |site| format!("`fail-nth` had failed the call at {site}");
        (account.notes).extend(site.callers().chain(self.failed_call.map(failed)));
        let finding = Finding {
            kind,
            machine: self.spec.to_string(),
            location: site.to_string(),
            message: account.message,
            notes: account.notes,
            count: 1,
            help: account.help.unwrap_or(Api::at(site).help(kind)).into(),
            severity,
            functions: site.functions(),
            allowed,
        };
        report::send(|| Record::Found(finding.clone()));
        self.entries.push(Entry {
            key: (kind, place, allowed),
            process,
            finding,
        });
    }

    pub(crate) fn take(&mut self, severity: Severity) -> Vec<Finding> {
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
        findings.retain(|finding| !finding.allowed);
        findings
    }
}
