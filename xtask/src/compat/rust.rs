//! The public Rust interface, compared with the release's by cargo-semver-checks.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::RELEASE;
use crate::shell;

/// It must read the JSON that the installed rustdoc writes, whose format changes often.
const TOOL_VERSION: &str = "0.51.0";
const JSON_FLAGS: &str = "-Zunstable-options --output-format=json --cap-lints=allow \
    --document-private-items --document-hidden-items";

const ALL_FEATURES: &str = "--all-features";
const NO_FEATURES: &str = "--no-default-features";

/// Each feature of a crate, with what it turns on.
type Features = BTreeMap<String, Vec<String>>;
/// The published library crates, by name.
type Libraries = BTreeMap<String, Features>;

pub(super) fn check(release: &Path, scratch: &Path, install: bool) -> Result<()> {
    require_tool(install)?;
    let (released, current) = (libraries(release)?, libraries(shell::root())?);
    check_features(&released, &current)?;

    let (old, new) = (scratch.join("old"), scratch.join("new"));
    describe(release, &released, &old)?;
    describe(shell::root(), &released, &new)?;
    let mut broken = Vec::new();
    for (name, features) in &released {
        for &selection in selections(features) {
            let verdict = compare(&file(&old, name, selection), &file(&new, name, selection))?;
            if verdict.status.success() {
                println!("ok {name} keeps the interface of {RELEASE} ({selection})");
            } else {
                print!("{}", String::from_utf8_lossy(&verdict.stdout));
                eprint!("{}", String::from_utf8_lossy(&verdict.stderr));
                broken.push(format!("{name} ({selection})"));
            }
        }
    }
    ensure!(broken.is_empty(), "breaks {RELEASE}: {}", broken.join(", "));

    // The same version with fewer items must be refused, or the passes above mean nothing.
    let verdict = compare(
        &file(&old, "kthread", ALL_FEATURES),
        &file(&new, "kthread", NO_FEATURES),
    )?;
    ensure!(
        !verdict.status.success() && String::from_utf8_lossy(&verdict.stdout).contains("StdHost"),
        "cargo-semver-checks did not notice that `StdHost` was missing"
    );
    println!("ok a_missing_item_is_refused");
    Ok(())
}

fn require_tool(install: bool) -> Result<()> {
    let found = shell::cargo()
        .args(["semver-checks", "--version"])
        .output()?;
    if String::from_utf8_lossy(&found.stdout)
        .trim()
        .ends_with(TOOL_VERSION)
    {
        return Ok(());
    }
    ensure!(
        install,
        "missing cargo-semver-checks {TOOL_VERSION} (install it, or pass --install)"
    );
    // Unoptimised, it builds in minutes and still runs in seconds.
    shell::run(
        shell::cargo()
            .args(["install", "cargo-semver-checks", "--version", TOOL_VERSION])
            .args(["--quiet", "--locked", "--debug"])
            .args(["--config", "profile.dev.debug=false"])
            .args(["--config", "profile.dev.package.'*'.opt-level=0"]),
    )
}

/// Both trees build in one folder, so that their dependencies are compiled once.
fn cargo(tree: &Path) -> Command {
    let mut cargo = shell::cargo();
    cargo
        .current_dir(tree)
        .env("CARGO_TARGET_DIR", target_dir())
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTDOCFLAGS", JSON_FLAGS)
        .args(["--quiet", "--locked"]);
    cargo
}

fn target_dir() -> PathBuf {
    shell::target_dir().join("compat")
}

fn libraries(tree: &Path) -> Result<Libraries> {
    let text = shell::output(cargo(tree).args(["metadata", "--no-deps", "--format-version=1"]))?;
    let metadata: Value = serde_json::from_str(&text)?;
    let each = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let is_library = |target: &Value| each(&target["kind"]).contains(&"lib".into());
    each(&metadata["packages"])
        .into_iter()
        .filter(|it| it["publish"].is_null() && each(&it["targets"]).iter().any(is_library))
        .map(|mut it| {
            let name = serde_json::from_value(it["name"].take())?;
            Ok((name, serde_json::from_value(it["features"].take())?))
        })
        .collect()
}

/// The tool is given no manifests, so it cannot see these.
fn check_features(released: &Libraries, current: &Libraries) -> Result<()> {
    for (name, features) in released {
        let now = current.get(name);
        let now = now.with_context(|| format!("{name} is no longer a published library"))?;
        for (feature, implied) in features {
            let kept = now.get(feature);
            let kept = kept.with_context(|| format!("{name} has lost its feature `{feature}`"))?;
            for other in implied.iter().filter(|it| features.contains_key(*it)) {
                ensure!(
                    kept.contains(other),
                    "{name}'s feature `{feature}` no longer turns on `{other}`"
                );
            }
        }
    }
    Ok(())
}

/// An item that moves behind a feature shows only with the features off.
fn selections(features: &Features) -> &'static [&'static str] {
    match features.is_empty() {
        true => &[ALL_FEATURES],
        false => &[ALL_FEATURES, NO_FEATURES],
    }
}

fn file(folder: &Path, name: &str, selection: &str) -> PathBuf {
    folder.join(format!("{name}{selection}.json"))
}

/// Puts rustdoc's description of each of `tree`'s libraries in `folder`.
fn describe(tree: &Path, libraries: &Libraries, folder: &Path) -> Result<()> {
    let package = |name: &str| format!("--package={name}");
    let document = |names: &[&str], selection: &str| -> Result<()> {
        let packages = names.iter().map(|name| package(name));
        let flags = ["doc", "--lib", "--no-deps", selection];
        shell::run(cargo(tree).args(flags).args(packages))?;
        names.iter().try_for_each(|name| {
            let written = target_dir().join(format!("doc/{}.json", name.replace('-', "_")));
            fs::copy(&written, file(folder, name, selection))?;
            Ok(fs::remove_file(written)?)
        })
    };
    fs::create_dir(folder)?;
    let names: Vec<&str> = libraries.keys().map(String::as_str).collect();
    // Cargo would take the other tree's crates for this one's.
    let packages = names.iter().map(|name| package(name));
    shell::run(cargo(tree).arg("clean").args(packages))?;
    document(&names, ALL_FEATURES)?;
    // One at a time, because they turn on each other's features.
    let mut optional = libraries
        .iter()
        .filter(|(_, features)| selections(features).contains(&NO_FEATURES));
    optional.try_for_each(|(name, _)| document(&[name], NO_FEATURES))
}

fn compare(old: &Path, new: &Path) -> Result<Output> {
    let mut tool = shell::cargo();
    // A minor release may add but not break, whatever the version numbers say.
    tool.args(["semver-checks", "--release-type=minor"]);
    tool.arg("--baseline-rustdoc").arg(old);
    Ok(tool.arg("--current-rustdoc").arg(new).output()?)
}
