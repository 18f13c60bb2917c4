#![cfg(unix)]

use std::{
    fs,
    io::{self, Read, Write},
    os::unix::{fs::FileExt, process::CommandExt},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use crate::*;

pub(crate) fn folder_with_input(len: usize) -> (TempDir, Vec<u8>) {
    let (folder, data) = (
        TempDir::new().unwrap(),
        (0..len)
            .map(|i| (i % 253 + i / 4093) as u8)
            .collect::<Vec<_>>(),
    );
    fs::write(folder.path().join("in"), &data).unwrap();
    (folder, data)
}

fn names(folder: &TempDir) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|it| it.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn the_bytes_reach_the_image_and_come_back_on_every_machine() {
    for (machine, bounces) in [
        ("direct", false),
        ("dma32", true),
        ("isa", true),
        ("offset", false),
        ("noncoherent", false),
        ("iommu", false),
        ("encrypted", true),
        ("dma32,bounce-pages=4", true),
    ] {
        let (folder, data) = folder_with_input(1_500_001);
        let (status, out, err) = run(&mut busdma(
            folder.path(),
            &format!("copy in out --image disk --json --machine {machine}"),
        ));
        assert_eq!(status, 0, "{err}");
        let summary = json(&out);
        assert_eq!(
            (&summary["bytes"], &summary["findings"]),
            (&1_500_001.into(), &0.into())
        );
        assert_eq!(
            summary["bounced_bytes"],
            if bounces { 2 * 1_500_160 } else { 0 },
            "{machine}"
        );
        assert_eq!(
            summary["deferred_loads"] != 0,
            machine.contains("bounce-pages"),
            "{machine}"
        );
        assert!(fs::read(folder.path().join("out")).unwrap() == data);
        assert!(
            fs::read(folder.path().join("disk"))
                .unwrap()
                .starts_with(&data)
        );
    }
}

#[test]
fn any_size_is_copied_and_a_larger_image_keeps_its_tail() {
    for len in [0, 1, 512, 128 << 10] {
        let (folder, data) = folder_with_input(len);
        fs::write(folder.path().join("disk"), vec![9; 200_000]).unwrap();
        assert_eq!(
            run(&mut busdma(folder.path(), "copy in out --image disk")).0,
            0
        );
        assert_eq!(fs::read(folder.path().join("out")).unwrap(), data);
        assert!(fs::read(folder.path().join("disk")).unwrap()[128 << 10..] == [9; 68_928]);
    }
}

#[test]
fn no_file_may_play_two_parts() {
    let (folder, data) = folder_with_input(1000);
    fs::hard_link(folder.path().join("in"), folder.path().join("hard")).unwrap();
    std::os::unix::fs::symlink("in", folder.path().join("soft")).unwrap();
    for arguments in [
        "in ./in",
        "in hard",
        "in out --image soft",
        "in out --trace in",
        "in new --image ./new",
    ] {
        let (status, _, err) = run(&mut busdma(folder.path(), &format!("copy {arguments}")));
        assert!(
            status == 2 && err.contains("the same file"),
            "{arguments}: {err}"
        );
    }
    assert_eq!(
        (
            fs::read(folder.path().join("in")).unwrap(),
            names(&folder).len()
        ),
        (data, 3)
    );
}

#[test]
fn a_failed_run_names_the_cause_and_leaves_out_as_it_was() {
    let (folder, _) = folder_with_input(300_000);
    fs::write(folder.path().join("out"), "old").unwrap();
    for (arguments, expected, cause) in [
        ("missing out", 2, "cannot read missing"),
        (". out", 2, "is a folder"),
        ("in no/out", 2, "cannot write no/out"),
        ("in out --machine vax", 2, "direct, dma32"),
        ("in out --machine dma32,bounce-pages=0", 1, "bounce page"),
        ("in out --machine direct,fail-nth=25", 1, "fail-nth"),
        #[cfg(target_os = "linux")]
        ("in out --image /dev/null", 1, "differ from IN"),
        #[cfg(target_os = "linux")]
        ("in out --image /dev/full", 1, "no space left"),
    ] {
        let (status, _, err) = run(&mut busdma(folder.path(), &format!("copy {arguments}")));
        assert!(
            status == expected && err.contains(cause),
            "{arguments}: {status} {err}"
        );
        assert_eq!(
            (
                fs::read(folder.path().join("out")).unwrap(),
                names(&folder).len()
            ),
            (b"old".into(), 2)
        );
    }
}

/// Calls `meddle` while a copy of 4 MiB is held up near the start of its reading back.
fn meddle_with_a_copy(meddle: impl FnOnce(&Path)) -> (i32, String) {
    let (folder, _) = folder_with_input(4 << 20);
    let mut copy = busdma(folder.path(), "copy in /dev/stdout --image disk");
    let copy = copy.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = copy.spawn().unwrap();
    let mut output = child.stdout.take().unwrap();
    output.read_exact(&mut [0]).unwrap();
    meddle(folder.path());
    io::copy(&mut output, &mut io::sink()).unwrap();
    let Output { status, stderr, .. } = child.wait_with_output().unwrap();
    (status.code().unwrap(), String::from_utf8(stderr).unwrap())
}

#[test]
fn a_write_to_the_image_or_to_in_fails_the_copy() {
    for (name, offset, cause) in [
        ("disk", (4 << 20) - 1, "differ from IN"),
        ("in", 4 << 20, "IN changed"),
    ] {
        let (status, err) = meddle_with_a_copy(|folder| {
            let file = fs::File::options().write(true).open(folder.join(name));
            file.unwrap().write_all_at(b"x", offset).unwrap();
        });
        assert!(status == 1 && err.contains(cause), "{err}");
    }
}

#[test]
fn a_second_copy_is_refused_an_image_that_is_in_use() {
    let (status, err) = meddle_with_a_copy(|folder| {
        fs::write(folder.join("other"), vec![7; 4 << 20]).unwrap();
        let (status, _, err) = run(&mut busdma(folder, "copy other out --image disk"));
        assert!(status == 1 && err.contains("disk is in use"), "{err}");
        assert!(!folder.join("out").exists());
    });
    assert_eq!(status, 0, "{err}");
}

/// Signals the command's whole process group, as a terminal does, in the middle of a copy. `launcher`
/// is an argument of `env` that says how signals start. Gives the outcome and the files that are left.
fn signal_a_copy(launcher: &str, signal: &str, options: &str) -> (Output, Vec<String>) {
    let (folder, _) = folder_with_input(4 << 20);
    let arguments =
        format!("copy /dev/stdin out --image in --machine dma32,bounce-pages=4 {options}");
    let mut command = Command::new("env");
    command
        .current_dir(folder.path())
        .args([launcher, BUSDMA])
        .args(arguments.split_whitespace());
    let command = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = command.process_group(0).spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    // More than a pipe holds, so the copy is under way when this returns.
    input.write_all(&vec![1; 2 << 20]).unwrap();
    let kill = format!("kill -{signal} -{}", child.id());
    assert_eq!(run(Command::new("sh").args(["-c", &kill])).0, 0);
    // Only a copy that ignores the signal is let come to its end.
    let _open = (launcher == USUAL_SIGNALS).then_some(input);
    (child.wait_with_output().unwrap(), names(&folder))
}

const USUAL_SIGNALS: &str = "--default-signal";

pub(crate) fn assert_shuts_down_on(signal: &str, options: &str) {
    let (output, left) = signal_a_copy(USUAL_SIGNALS, signal, options);
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        "busdma: interrupted: the controller was shut down, and OUT was not written\n"
    );
    assert_eq!((output.status.code(), left), (Some(1), vec!["in".into()]));
}

#[test]
fn a_copy_under_nohup_outlives_a_hang_up() {
    let (output, left) = signal_a_copy("--ignore-signal=HUP", "HUP", "");
    assert_eq!((output.status.code(), left.len()), (Some(0), 2));
}

#[test]
#[cfg(target_os = "linux")]
fn a_killed_copy_leaves_no_file() {
    let (output, left) = signal_a_copy(USUAL_SIGNALS, "KILL", "");
    assert_eq!((output.status.code(), left), (None, vec!["in".into()]));
}

#[test]
fn a_signal_shuts_down_in_order_and_leaves_no_output() {
    assert_shuts_down_on("INT", "");
    assert_shuts_down_on("TERM", "");
    assert_shuts_down_on("HUP", "");
}

#[test]
fn the_trace_shows_owners_accesses_bounces_deferrals_and_threads() {
    let (folder, _) = folder_with_input(1_500_000);
    assert_eq!(
        run(&mut busdma(
            folder.path(),
            "copy in out --trace t --machine dma32,bounce-pages=4"
        ))
        .0,
        0
    );
    let trace = json(&fs::read_to_string(folder.path().join("t")).unwrap());
    for name in [
        "CPU",
        "device",
        "device read",
        "device write",
        "bounce",
        "deferred",
        "running",
        "sleeping: intr",
    ] {
        assert!(
            trace
                .as_array()
                .unwrap()
                .iter()
                .any(|event| event["name"] == name),
            "{name}"
        );
    }
}
