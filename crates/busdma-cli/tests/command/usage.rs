//! What every subcommand has in common.

use crate::*;

#[test]
fn each_help_has_examples() {
    for command in ["", "copy", "explain", "check", "completions"] {
        let (status, out, _) = run(&mut busdma(Path::new("."), &format!("{command} --help")));
        let examples = out.split_once("Examples:\n").unwrap().1;
        assert!(status == 0 && examples.contains(&format!("busdma {command}")));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_named_and_a_closed_pipe_ends_quietly() {
    for arguments in [
        "copy Cargo.toml /dev/null",
        "explain --len 1",
        "check --machine direct -- true",
        "completions bash",
    ] {
        let full = std::fs::File::create("/dev/full").unwrap();
        let (status, _, err) = run(busdma(Path::new("."), arguments).stdout(full));
        assert!(
            status == 1 && err.contains("standard output: No space left"),
            "{err}"
        );

        let closed = std::io::pipe().unwrap().1;
        let (status, _, err) = run(busdma(Path::new("."), arguments).stdout(closed));
        let mut complaints = err.lines().filter(|line| !line.contains("running on"));
        assert_eq!((status, complaints.next()), (1, None));
    }
}
