//! The pages must agree with the tree.

use std::{
    fs,
    path::{Path, PathBuf},
};

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new("..").join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir("../docs").unwrap();
    let docs = docs.map(|entry| Path::new("docs").join(entry.unwrap().file_name()));
    docs.filter(|path| path.extension().is_some_and(|it| it == "md"))
        .collect()
}

/// The pieces of `text` that lie between an `open` and the next `close`.
fn enclosed<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    let starts = text.split(open).skip(1);
    starts.filter_map(move |rest| Some(rest.split_once(close)?.0))
}

#[test]
fn the_tutorials_code_is_the_code_that_is_tested() {
    let page = read("docs/tutorial.md");
    let blocks: Vec<_> = enclosed(&page, "```rust\n", "```").collect();
    assert_eq!(
        blocks.join("\n"),
        read("crates/busdma-sim/tests/sim/tutorial.rs")
    );
}

#[test]
fn code_that_names_its_file_is_in_that_file() {
    let unindented = |text: &str| Vec::from_iter(text.lines().map(str::trim)).join("\n");
    for (page, folder) in [
        ("docs/network.md", "examples/network"),
        ("docs/porting.md", "."),
    ] {
        let page = read(page);
        let blocks = Vec::from_iter(enclosed(&page, "```rust\n", "```"));
        assert!(!blocks.is_empty());
        for block in blocks {
            let (label, code) = block.split_once('\n').unwrap();
            let file = read(Path::new(folder).join(label.trim_start_matches("// ")));
            assert!(unindented(&file).contains(&unindented(code)), "{block}");
        }
    }
}

#[test]
fn the_readme_lists_every_page() {
    let readme = read("README.md");
    for page in pages() {
        assert!(
            readme.contains(&format!("]({})", page.display())),
            "{page:?}"
        );
    }
}

#[test]
fn links_within_the_tree_lead_to_files() {
    for page in pages().into_iter().chain(["README.md".into()]) {
        for link in enclosed(&read(&page), "](", ")").filter(|link| !link.contains("://")) {
            let file = link.split('#').next().unwrap();
            let target = Path::new("..").join(page.with_file_name(file));
            assert!(target.exists(), "{page:?} links to {link}");
        }
    }
}
