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

impl Account {
    pub(crate) fn new(message: impl Into<String>, notes: Vec<String>) -> Self {
        Self {
            message: message.into(),
            notes,
            help: None,
        }
    }

    pub(crate) fn help(self, help: &'static str) -> Self {
        let help = Some(help);
        Self { help, ..self }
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
    entries: Vec<(Key, Finding)>,
}

/// What a repeat has in common with the first: its process, since a forked child neither repeats nor adds to
/// what it inherits, and its severity, kind, place, and whether it is allowed.
type Key = (u32, Severity, Kind, Place, bool);

impl Log {
    pub(crate) fn new(spec: Spec, checks: bool) -> Self {
        Self {
            spec,
            checks,
            ..Self::default()
        }
    }

    /// `describe` is not called for a repeat.
    pub(crate) fn report(&mut self, kind: Kind, site: Site, describe: impl FnOnce() -> Account) {
        self.add(Severity::Error, kind, site, describe);
    }

    pub(crate) fn add(
        &mut self,
        severity: Severity,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> Account,
    ) {
        if !self.checks || (kind == Kind::Leak && self.forgives_leaks) {
            return;
        }
        let place = site.place();
        // One line may be allowed for one of its callers, and not for another.
        let covers = |it: &Allowance| it.covers(kind, &place.to_string(), &site.functions());
        let allowed = report::allowances().iter().any(covers);
        let key = (std::process::id(), severity, kind, place, allowed);
        if let Some((_, known)) = self.entries.iter_mut().find(|it| it.0 == key) {
            known.count += 1;
            return;
        }
        let mut account = describe();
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
        self.entries.push((key, finding));
    }

    pub(crate) fn take(&mut self, severity: Severity) -> Vec<Finding> {
        let taken = self.entries.extract_if(.., |it| it.1.severity == severity);
        let own = taken.filter(|((process, ..), _)| *process == std::process::id());
        let mut findings: Vec<_> = own.map(|it| it.1).collect();
        for repeated in findings.iter().filter(|finding| finding.count > 1) {
            let mut rest = repeated.clone();
            rest.count -= 1;
            report::send(|| Record::Found(rest));
        }
        findings.retain(|finding| !finding.allowed);
        findings
    }
}
