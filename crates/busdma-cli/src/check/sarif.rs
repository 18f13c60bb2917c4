//! Findings as SARIF 2.1.0, which code review tools show beside the lines.

use std::{collections::BTreeSet, env, path::Path};

use busdma_sim::Finding;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

/// `failures` says why runs failed. The tool has then not seen all that it might have.
pub(super) fn log(findings: &[Finding], failures: &[String]) -> Value {
    let kinds: BTreeSet<_> = findings.iter().map(|it| it.kind).collect();
    let rules = kinds.iter().map(|kind| json!({ "id": kind }));
    let failures: Vec<_> = (failures.iter())
        .map(|it| json!({ "level": "error", "message": { "text": it } }))
        .collect();
    json!({
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": {
                "name": "busdma",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": Vec::from_iter(rules),
            } },
            "invocations": [{
                "executionSuccessful": failures.is_empty() || findings.iter().any(|it| !it.allowed),
                "toolExecutionNotifications": failures,
            }],
            "results": Vec::from_iter(findings.iter().map(result)),
        }],
    })
}

fn result(finding: &Finding) -> Value {
    let mut lines = [std::slice::from_ref(&finding.message), &finding.notes].concat();
    lines.push(format!("help: {}", finding.help));
    lines.push(format!("replay: BUSDMA_MACHINE={}", finding.machine));
    // In SARIF's text, brackets make links and braces make placeholders.
    let escapes = [
        ("\\", "\\\\"),
        ("[", "\\["),
        ("]", "\\]"),
        ("{", "{{"),
        ("}", "}}"),
    ];
    let text = (escapes.iter()).fold(lines.join("\n"), |text, (plain, escaped)| {
        text.replace(plain, escaped)
    });
    let suppression = finding.allowed.then(|| json!({ "kind": "external" }));
    json!({
        "ruleId": finding.kind,
        "level": finding.severity,
        "message": { "text": text },
        "locations": Vec::from_iter(location(&finding.location)),
        "suppressions": Vec::from_iter(suppression),
    })
}

/// A review knows files by their paths within the project, which is taken to be the current folder.
fn location(place: &str) -> Option<Value> {
    let (file, line) = place.rsplit_once(':')?;
    let (file, line) = (Path::new(file), line.parse::<u32>().ok()?);
    let current = env::current_dir().unwrap_or_default();
    let file = (file.strip_prefix(current).or(file.strip_prefix("."))).unwrap_or(file);
    let scheme = if file.is_absolute() { "file://" } else { "" };
    let uri = format!("{scheme}{}", utf8_percent_encode(file.to_str()?, ESCAPED));
    let physical = json!({ "artifactLocation": { "uri": uri }, "region": { "startLine": line } });
    Some(json!({ "physicalLocation": physical }))
}
