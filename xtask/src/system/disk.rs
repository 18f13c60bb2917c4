//! The kit's disk test, on the example driver and on careless copies of it.

use std::{fs, path::Path};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::c::{check_with, make};
use crate::{install_c, shell};

const TEST: [&str; 5] = ["disk", "-n", "64", "ahci", "ide-hd"];
const SMALL_POOL: &str = "dma32,bounce-pages=64";
/// The driver's text, what a careless copy has in its place, and what the test must then say.
const MISTAKES: [(&str, &str, &str); 5] = [
    (
        "lba = slot->bio->bio_pblkno",
        "lba = slot->bio->bio_pblkno + reads",
        "has brought the wrong bytes",
    ),
    (
        "lba = slot->bio->bio_pblkno",
        "lba = slot->bio->bio_pblkno + !reads",
        "the disk's file differs",
    ),
    (
        "bus_dmamap_load_bio(sc->data_tag, slot->map, slot->bio,",
        "bus_dmamap_load(sc->data_tag, slot->map, slot->bio->bio_data, slot->bio->bio_bcount,",
        "an unmapped ",
    ),
    (
        "? BUS_DMASYNC_POSTREAD :",
        "? BUS_DMASYNC_POSTWRITE :",
        "missing-postread",
    ),
    (
        "busdma_lock_mutex, &sc->lock",
        "NULL, NULL",
        "deferred-without-lock",
    ),
];

/// The library and the kit are installed in `prefix`.
pub(super) fn run(prefix: &Path) -> Result<()> {
    let example = prefix.join("ahci");
    let (program, source) = (example.join("ahci"), example.join("ahd.c"));
    install_c::copy_tree(&shell::root().join("examples/ahci"), &example)?;
    make(&example, "all")?;
    for machine in ["direct", "isa", "noncoherent", "iommu", SMALL_POOL] {
        let (verdict, log) = check_with(&program, &format!("{machine},strict"), &TEST)?;
        ensure!(
            verdict["failed_runs"] == 0
                && verdict["findings"] == Value::Array(Vec::new())
                && log.contains("with 32 requests in flight")
                && !(machine == SMALL_POOL && log.contains("; 0 loads were deferred")),
            "{log}{verdict:#}"
        );
        println!("ok the_disk_driver_is_clean ({machine})");
    }

    let driver = fs::read_to_string(&source)?;
    for (right, wrong, symptom) in MISTAKES {
        ensure!(driver.contains(right), "the driver lacks `{right}`");
        fs::write(&source, driver.replace(right, wrong))?;
        make(&example, "all")?;
        let (verdict, log) = check_with(&program, SMALL_POOL, &TEST)?;
        ensure!(
            verdict["failed_runs"] != 0 && format!("{log}{verdict}").contains(symptom),
            "with `{wrong}`, nothing says `{symptom}`: {log}{verdict:#}"
        );
    }
    println!("ok the_disk_test_fails_a_careless_driver");
    Ok(())
}
