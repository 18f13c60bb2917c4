//! The freestanding library, linked into `tests/kernel` with no C library at all.

use std::process::Command;

use crate::tools::{self, run, text};

#[test]
fn a_kernel_with_no_libc_runs_on_its_own_tables() {
    let built = run(Command::new(env!("CARGO"))
        .current_dir(tools::package())
        .env_remove("RUSTFLAGS")
        .args([
            "rustc",
            "--crate-type=staticlib",
            "--no-default-features",
            "--profile=freestanding",
        ])
        .arg("--message-format=json"));
    let messages = text(&built.stdout);
    let library = messages
        .split('"')
        .find(|word| word.ends_with("/libbusdma_capi.a"));

    let kernel = tools::scratch("kernel");
    run(tools::c()
        .args([
            "-O2",
            "-ffreestanding",
            "-fno-stack-protector",
            "-nostdlib",
            "-static",
            "-Wl,--gc-sections",
        ])
        .args(tools::files_in(&tools::package().join("tests/kernel"), "c"))
        .arg(library.expect("cargo names the library"))
        .arg("-o")
        .arg(&kernel));
    let log = text(&run(&mut Command::new(kernel)).stdout);
    assert!(log.ends_with("all done\n"), "{log}");
    assert!(log.contains("process `daemon` stopped"), "{log}");
}
