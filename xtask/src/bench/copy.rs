//! The speed of `busdma copy`.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::figures::{Row, Table, column};
use crate::shell;

/// The most KiB that a checked copy on a bus that bounces has resident.
fn peak_memory(busdma: &Path, folder: &Path) -> Result<f64> {
    let mut copy = Command::new(busdma);
    copy.args("copy in out --image disk --machine dma32".split(' '));
    let mut copy = copy.current_dir(folder).stdout(Stdio::null()).spawn()?;
    let (path, mut peak) = (format!("/proc/{}/status", copy.id()), 0.0);
    while copy.try_wait()?.is_none() {
        let status = fs::read_to_string(&path)?;
        if let Some(kib) = status.lines().find_map(|it| it.strip_prefix("VmHWM:")) {
            peak = kib.trim_end_matches("kB").trim().parse()?;
        }
        thread::sleep(Duration::from_millis(5));
    }
    ensure!(copy.wait()?.success(), "the copy on dma32 failed");
    Ok(peak)
}

pub(super) fn table() -> Result<Table<'static>> {
    shell::run(shell::cargo().args(["build", "--quiet", "--release", "--package", "busdma-cli"]))?;
    let (busdma, folder) = (
        shell::target_dir().join("release/busdma"),
        shell::target_dir().join("bench-copy"),
    );
    fs::create_dir_all(&folder)?;
    let mut input = fs::File::create(folder.join("in"))?;
    let megabyte: Vec<u8> = (0..1 << 20).map(|i| (i % 251) as u8).collect();
    (0..1024).try_for_each(|_| input.write_all(&megabyte))?;
    input.sync_all()?;

    // Each leaves the same two files.
    let copy = r#""$0" copy in out --image disk --machine direct"#;
    let scripts = [
        "cp --reflink=never in disk && cp --reflink=never disk out",
        &format!("{copy} --no-check"),
        copy,
    ];
    let mut times = [(); 3].map(|()| Vec::new());
    for _ in 0..3 {
        for (script, times) in scripts.iter().zip(&mut times) {
            let start = Instant::now();
            shell::output(
                Command::new("sh")
                    .current_dir(&folder)
                    .args(["-c", script])
                    .arg(&busdma),
            )?;
            times.push(start.elapsed());
            ["disk", "out"]
                .iter()
                .try_for_each(|name| fs::remove_file(folder.join(name)))?;
        }
    }
    let peak = peak_memory(&busdma, &folder)?;
    fs::remove_dir_all(folder)?;
    let [cp, unchecked, checked] = times.map(|mut times| {
        times.sort();
        times[1].as_secs_f64()
    });
    let row = |name, seconds: f64| {
        let row = Row::new(name).with(column("Seconds", ""), seconds);
        row.with(column("Over cp", "_ratio"), seconds / cp)
    };
    Ok(Table {
        title: "Copying 1 GiB to a disk and back. `cp` is two runs of it; the others are `busdma copy`.",
        rows: vec![
            row("cp", cp),
            row("unchecked", unchecked),
            row("checked", checked).with(column("Peak on dma32, KiB", "_peak_kib"), peak),
        ],
    })
}
