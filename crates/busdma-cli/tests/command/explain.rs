use std::fs;

use serde_json::json;
use tempfile::TempDir;

use crate::*;

pub(crate) const CASE: &str = r#"{"id": "a", "tags": [{"boundary": "0x1000"}], "chunks": [{"offset": 4000, "len": 100, "pages": [8388608, 8392704]}]}"#;

pub(crate) fn explain(bytes: &[u8]) -> (i32, Vec<Value>, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("cases"), bytes).unwrap();
    let (status, out, err) = run(&mut busdma(folder.path(), "explain cases --json"));
    (status, out.lines().map(json).collect(), err)
}

#[test]
fn a_case_is_read_however_it_was_saved() {
    let segments = [(8_392_608, 96), (8_392_704, 4)]
        .map(|(addr, len)| json!({"addr": addr, "len": len, "bounced": false}));
    let expected = vec![json!({"id": "a", "error": null, "segments": segments}); 2];
    let two = format!("\u{feff}{CASE}\r\n\r\n{CASE}\r\n");
    for bytes in [
        two.clone().into_bytes(),
        two.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        two.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("{0:#}\n{0:#}", json(CASE)).into_bytes(),
        format!("{:#}", json!([json(CASE), json(CASE)])).into_bytes(),
    ] {
        assert_eq!(explain(&bytes), (0, expected.clone(), String::new()));
    }
}

#[test]
fn a_bad_case_names_its_line_and_field_and_the_others_are_answered() {
    for (from, to, message) in [
        ("\"0x1000\"", "3", "tags[0].boundary is 3"),
        ("boundary", "boundry", "unknown field \"boundry\""),
        ("100,", "-5,", "chunks[0].len is -5"),
        ("100,", "\"1T\",", "limit of 256 MiB"),
        (", 8392704", "", "chunks[0].pages[1] is missing"),
        ("[8388608, 8392704]", "8388608", "pages must be a list"),
        ("]}]}", "", "not JSON"),
    ] {
        let (status, answers, err) =
            explain(format!("{CASE}\n{}\n{CASE}", CASE.replace(from, to)).as_bytes());
        assert!(
            status == 2 && err.contains("line 2: ") && err.contains(message),
            "{err}"
        );
        assert_eq!((answers.len(), &answers[0]), (3, &answers[2]));
    }
}

#[test]
fn a_syntax_error_in_an_array_costs_only_its_own_case() {
    let text = format!("{:#}", json!([json(CASE), json(CASE), json(CASE)]));
    let line_of = |offset: usize| text[..offset].matches('\n').count() + 1;
    let second = |what| text.match_indices(what).nth(1).unwrap().0;
    let (start, typo) = (second("\"id\""), second("\"boundary\""));
    let (status, answers, err) = explain([&text[..typo], &text[typo + 1..]].concat().as_bytes());
    assert_eq!((status, answers.len(), &answers[0]), (2, 3, &answers[2]));
    let (start, typo) = (line_of(start) - 1, line_of(typo));
    let expected = format!("busdma: line {start}: not JSON: key must be a string on line {typo}\n");
    assert_eq!(err, expected);

    let (status, answers, err) = explain(text.trim_end_matches(']').as_bytes());
    assert!(
        status == 2 && answers.len() == 4 && err.contains("line 1: not JSON: this array is never")
    );
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let long = format!("{{\"id\": \"{}\"}}", "a".repeat(16 << 20));
    for (bytes, expected, message) in [
        (&b"{\"id\": \"caf\xe9\"}"[..], 2, "neither UTF-8"),
        (b"{\0}\0", 2, "nor UTF-16 with a byte-order mark"),
        (b"\0{\0}", 2, "nor UTF-16 with a byte-order mark"),
        (b"\xff\xfe{\0}", 2, "neither UTF-8"),
        (b"\r\n\r\noops", 2, "line 3: not JSON"),
        (b"\r\roops", 2, "line 3: not JSON"),
        (long.as_bytes(), 2, "over the limit of 16 MiB"),
        // Without a limit on depth, each of these lines would be read to the end of the file.
        (&b"{\"a\": [\n".repeat(200), 2, "recursion limit"),
        (b" \n", 0, "no cases"),
    ] {
        let (status, _, err) = explain(bytes);
        assert!(status == expected && err.contains(message), "{err}");
    }
}

#[test]
fn each_cut_bounce_and_refusal_names_its_limit() {
    for (flags, expected) in [
        ("--len 8K --boundary 0x1000", "cut: boundary 4096 of tag 0"),
        ("--len 8K --nsegments -1", "8192 bytes in 1 segment"),
        ("--len 8K --maxsegsz 5000", "cut: maxsegsz 5000 of tag 0"),
        (
            "--len 64 --offset 1 --alignment 4",
            "bounced: alignment 4 of tag 0",
        ),
        (
            "--len 64 --lowaddr BUS_SPACE_MAXADDR_32BIT",
            "bounced: above lowaddr 0xffffffff of tag 0",
        ),
        (
            "--len 64K --maxsize 1K",
            "EINVAL: 65536 bytes are over maxsize 1024 of tag 0",
        ),
        (
            "--len 8K --pages 1G,2G --nsegments 1",
            "EFBIG: at least 2 segments are needed, over nsegments 1 of tag 0",
        ),
    ] {
        let (status, out, _) = run(&mut busdma(Path::new("."), &format!("explain {flags}")));
        assert!(status == 0 && out.contains(expected), "{out}");
    }
}

/// Runs `explain` with that many MiB of address space, on `text` as the file `cases`.
fn explain_within(mebibytes: u32, arguments: &str, text: &str) -> (i32, String, String) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("cases"), text).unwrap();
    let script = format!(
        "ulimit -v {}; exec \"$0\" explain {arguments}",
        mebibytes << 10
    );
    run(Command::new("sh")
        .current_dir(folder.path())
        .args(["-c", &script, BUSDMA]))
}

#[test]
fn the_most_segments_are_answered_in_bounded_memory() {
    let (status, out, err) = explain_within(300, "--len 256M --maxsegsz 256 --json", "");
    assert_eq!(
        (status, out.matches("\"len\":256,").count()),
        (0, 1 << 20),
        "{err}"
    );
}

#[test]
fn many_small_values_take_no_more_room_than_their_text_wherever_they_are() {
    // As a tree, these 2 MB would take 200.
    let many = format!("[{}0]", "[0],".repeat(500_000));
    for (from, to, expected) in [
        ("\"a\"", many.clone(), 0),
        ("\"a\"", format!("1, \"notes\": {many}"), 0),
        ("8392704", format!("8392704, {many}"), 0),
        ("\"0x1000\"", many.clone(), 2),
        ("[{\"boundary\": \"0x1000\"}]", many.clone(), 2),
    ] {
        let (status, out, err) = explain_within(100, "cases --json", &CASE.replace(from, &to));
        assert!(
            status == expected && out.lines().count() == 1 && err.len() < 300,
            "{err}"
        );
    }
}
