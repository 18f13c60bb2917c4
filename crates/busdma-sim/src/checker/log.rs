//! The findings of one machine.

use super::Site;
use crate::{
    Finding, Kind, Spec,
    report::{self, Record},
};

pub(super) struct Log {
    spec: Spec,
    /// Whether the machine looks for mistakes at all.
    pub(super) checks: bool,
    pub(super) forgives_leaks: bool,
    findings: Vec<(Site, Finding)>,
}

impl Log {
    pub(super) fn new(spec: Spec, checks: bool) -> Self {
        Self {
            spec,
            checks,
            forgives_leaks: false,
            findings: Vec::new(),
        }
    }

    /// `describe` gives the message and the notes. It is not called for a repeat.
    pub(super) fn report(
        &mut self,
        kind: Kind,
        site: Site,
        describe: impl FnOnce() -> (String, Vec<String>),
    ) {
        if !self.checks || (kind == Kind::Leak && self.forgives_leaks) {
            return;
        }
        if let Some((_, known)) = self
            .findings
            .iter_mut()
            .find(|it| it.1.kind == kind && it.0 == site)
        {
            known.count += 1;
            return;
        }
        let (message, notes) = describe();
        let finding = Finding {
            kind,
            machine: self.spec.to_string(),
            location: site.to_string(),
            message,
            notes,
            count: 1,
        };
        report::send(|| Record::Found(finding.clone()));
        self.findings.push((site, finding));
    }

    pub(super) fn take(&mut self) -> Vec<Finding> {
        let findings: Vec<_> = self
            .findings
            .drain(..)
            .map(|(_, finding)| finding)
            .collect();
        for repeated in findings.iter().filter(|finding| finding.count > 1) {
            report::send(|| {
                Record::Found(Finding {
                    count: repeated.count - 1,
                    ..repeated.clone()
                })
            });
        }
        findings
    }
}
