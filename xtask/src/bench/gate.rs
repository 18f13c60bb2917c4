//! Holding the counts and the code's size to their documented figures.

use anyhow::{Context, Result, ensure};

use super::{
    documented,
    figures::{C, Count, RUST, Row},
    size,
    workloads::{PLAIN_COPY, Suite},
};

const MARGIN: f64 = 1.05;

/// The C library's share is held more loosely, since it varies with the CPU and the library. It is first
/// scaled by `copy_scale`, what a plain copy takes here over what it took. A second copy still fails.
fn has_risen(measured: Count, documented: Count, copy_scale: f64) -> bool {
    let libc = documented.libc * copy_scale.max(1.0) * 1.25 + 8.0;
    measured.own() > documented.own() * MARGIN || measured.libc > libc
}

pub(super) fn check(page: &str) -> Result<()> {
    let mut rows = Vec::new();
    for suite in Suite::ALL {
        rows.extend(suite.count()?);
    }
    let (plain, rows): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.name == PLAIN_COPY);
    let libc = |row: &Row| {
        row.count(RUST)
            .map(|it| it.libc)
            .context("no count of memcpy")
    };
    let copy_scale = libc(&plain[0])? / libc(&documented::read(page, PLAIN_COPY)?)?;
    let mut risen = Vec::new();
    for row in &rows {
        let stated = documented::read(page, &row.name)?;
        for column in [RUST, C] {
            let Some(measured) = row.count(column) else {
                continue;
            };
            let name = format!("{} in {}", row.name, column.heading);
            let stated =
                (stated.count(column)).with_context(|| format!("{name} is not documented"))?;
            println!(
                "{name}: {} instructions, {} documented",
                measured.text(),
                stated.text()
            );
            risen.extend(has_risen(measured, stated, copy_scale).then_some(name));
        }
    }
    let stated = documented::read(page, size::CODE)?.value(RUST);
    let (measured, stated) = (
        size::measure()?.code,
        stated.context("the size is not documented")?,
    );
    println!("code: {measured} bytes, {stated} documented");
    risen.extend((measured > stated * MARGIN).then(|| "the code's size".into()));
    ensure!(
        risen.is_empty(),
        "above the documented figure: {}. `cargo xtask bench-profile` shows where",
        risen.join(", ")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fails(own: f64, libc: f64, copy_scale: f64) -> bool {
        let documented = Count::recorded(100.0 + 200.0, 200.0);
        has_risen(Count::recorded(own + libc, libc), documented, copy_scale)
    }

    #[test]
    fn a_rise_cannot_hide_behind_the_copy() {
        assert!(!fails(105.0, 200.0, 1.0));
        assert!(fails(106.0, 200.0, 1.0));
        assert!(fails(106.0, 100.0, 0.5));
    }

    #[test]
    fn a_slower_memcpy_passes_and_a_second_copy_fails() {
        assert!(!fails(100.0, 400.0, 2.0));
        assert!(fails(100.0, 400.0, 1.0));
    }
}
