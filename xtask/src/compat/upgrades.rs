//! The exceptions: where the release's code must be changed, as the changelog tells its users.

use std::{fs, path::Path};

use anyhow::{Result, ensure};

use crate::shell;

struct Upgrade {
    /// Words from its step under "Upgrade steps" in CHANGELOG.md.
    step: &'static str,
    /// A file of the release, in which each `old` becomes `new`.
    file: &'static str,
    old: &'static str,
    new: &'static str,
}

const UPGRADES: &[Upgrade] = &[];

pub(super) fn apply(release: &Path) -> Result<()> {
    let changelog = fs::read_to_string(shell::root().join("CHANGELOG.md"))?;
    for upgrade in UPGRADES {
        let Upgrade { step, file, .. } = *upgrade;
        ensure!(
            has_step(&changelog, step),
            "{file} is changed, but CHANGELOG.md has no upgrade step that says `{step}`"
        );
        super::replace(&release.join(file), upgrade.old, upgrade.new)?;
        println!("upgraded {file}: {step}");
    }
    Ok(())
}

fn has_step(changelog: &str, step: &str) -> bool {
    let unwrapped = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
    let step = unwrapped(step);
    let mut sections = changelog.split("\n## ");
    !step.is_empty()
        && sections.any(|it| it.starts_with("Upgrade steps") && unwrapped(it).contains(&step))
}

#[test]
fn only_words_under_upgrade_steps_excuse_a_change() {
    let changelog = "# Log\n## Upgrade steps\n### C\n- Rename\n  `a`.\n## Fixed\n- Renamed `b`.\n";
    let found = ["Rename `a`", "Renamed `b`", ""].map(|step| has_step(changelog, step));
    assert_eq!(found, [true, false, false]);
}
