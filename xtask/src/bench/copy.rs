//! The speed of `busdma copy`.

use std::{fs, io::Write, process::Command, time::Instant};

use anyhow::Result;

use crate::shell;

pub(crate) fn run() -> Result<()> {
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
    fs::remove_dir_all(folder)?;
    let [cp, unchecked, checked] = times.map(|mut times| {
        times.sort();
        times[1].as_secs_f64()
    });
    println!("two cp runs       {cp:.2} s");
    println!(
        "checker off       {unchecked:.2} s, {:.2} times two cp runs",
        unchecked / cp
    );
    println!(
        "checker on        {checked:.2} s, {:.2} times the checker off",
        checked / unchecked
    );
    Ok(())
}
