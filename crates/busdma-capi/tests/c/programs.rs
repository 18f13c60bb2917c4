//! Whole programs, as `busdma check` meets them.

use std::{fs, path::PathBuf, process::Command};

use busdma_sim::{Kind, report};

use crate::tools::{self, run, text};

fn front_page_example() -> &'static str {
    let after = include_str!("../../README.md")
        .split_once("```c\n")
        .unwrap()
        .1;
    after.split_once("```").unwrap().0
}

fn build(compiler: Command, file: &str, source: &str) -> PathBuf {
    fs::write(tools::scratch(file), source).unwrap();
    tools::link(compiler, &[tools::scratch(file)], &file.replace('.', "-"))
}

#[test]
fn the_front_pages_example_runs_as_cxx_and_a_wrong_machine_is_refused() {
    let program = build(tools::cxx(), "hello.cc", front_page_example());
    let output = run(Command::new(&program).env("BUSDMA_MACHINE", "noncoherent"));
    assert_eq!(
        (text(&output.stdout), text(&output.stderr)),
        ("hello\n".into(), String::new())
    );

    let output = Command::new(&program)
        .env("BUSDMA_MACHINE", "vax")
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(text(&output.stderr).contains("unknown machine `vax`"));
}

#[test]
fn findings_and_leaks_are_reported_at_exit_with_their_c_lines() {
    let careless = |line: &&str| !line.contains("PREWRITE") && !line.contains("bus_dmamap_destroy");
    let lines: Vec<_> = front_page_example().lines().filter(careless).collect();
    let program = build(tools::c(), "careless.c", &lines.join("\n"));
    let folder = tools::scratch("report");
    _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();
    let output = Command::new(&program)
        .env(report::FOLDER_VARIABLE, &folder)
        .output()
        .unwrap();

    let place = |call: &str| {
        let line = lines.iter().position(|line| line.contains(call)).unwrap() + 1;
        format!("{}:{line}", tools::scratch("careless.c").display())
    };
    let expected = [
        (Kind::MissingPrewrite, place("bus_dmamap_load")),
        (Kind::Leak, place("bus_dmamap_create")),
    ];
    let findings = report::collect(&folder, None).unwrap().findings;
    let found: Vec<_> = findings
        .into_iter()
        .map(|it| (it.kind, it.location))
        .collect();
    assert_eq!(found, expected);
    assert_eq!(output.status.code(), Some(1));
    assert!(!output.stdout.is_empty(), "its buffered output is kept");
    // The program's own status is its busy tag's EBUSY.
    for (setting, status) in [("0", 16), ("66", 66), ("256", 2), ("yes", 2)] {
        let mut program = Command::new(&program);
        let output = program.env("BUSDMA_EXIT_STATUS", setting).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{setting}");
    }
    assert!(
        expected
            .iter()
            .all(|(_, place)| text(&output.stderr).contains(place))
    );
}

#[test]
fn a_forked_child_answers_only_for_what_it_creates() {
    let source = r#"
        #include <busdma/freebsd.h>
        #include <busdma/sim.h>
        #include <stdlib.h>
        #include <sys/wait.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            bus_dma_tag_t tag;
            bus_dmamap_t map;
            int status = 1;
            (void)argv;
            bus_dma_tag_create(bus_get_dma_tag(busdma_sim_device()), 1, 0, BUS_SPACE_MAXADDR,
                BUS_SPACE_MAXADDR, NULL, NULL, 64, 1, 64, 0, NULL, NULL, &tag);
            bus_dmamap_create(tag, 0, &map);
            if (fork() == 0)
                exit(argc > 1 ? bus_dmamap_create(tag, 0, &map) : 0);
            wait(&status);
            return bus_dmamap_destroy(tag, map) || bus_dma_tag_destroy(tag) || status;
        }"#;
    let program = build(tools::c(), "forking.c", source);
    assert_eq!(text(&run(&mut Command::new(&program)).stderr), "");
    let output = Command::new(&program).arg("leak").output().unwrap();
    let leaky = text(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        leaky.matches("error[leak]").count() == 1 && leaky.contains("forking.c:16"),
        "{leaky}"
    );
}

#[test]
fn only_the_last_destroyed_maps_take_memory() {
    const REMEMBERED: i64 = 16_384;
    const MORE: i64 = 32_768;
    let source = r#"
        #include <busdma/freebsd.h>
        #include <busdma/sim.h>
        #include <malloc.h>
        #include <stdio.h>
        #include <stdlib.h>
        int main(int argc, char **argv) {
            bus_dma_tag_t tag;
            bus_dmamap_t map;
            bus_dma_tag_create(bus_get_dma_tag(busdma_sim_device()), 1, 0, BUS_SPACE_MAXADDR,
                BUS_SPACE_MAXADDR, NULL, NULL, 64, 1, 64, 0, NULL, NULL, &tag);
            for (int i = 1; i < argc; i++) {
                for (int left = atoi(argv[i]); left > 0; left--)
                    if (bus_dmamap_create(tag, 0, &map) || bus_dmamap_destroy(tag, map))
                        return 1;
                struct mallinfo2 heap = mallinfo2();
                fprintf(stderr, "%zu ", heap.uordblks + heap.hblkhd);
            }
            return bus_dma_tag_destroy(tag);
        }"#;
    let program = build(tools::c(), "graves.c", source);
    let output = run(Command::new(&program).args([REMEMBERED + 1, MORE].map(|it| it.to_string())));
    let log = text(&output.stderr);
    let held = Vec::from_iter(log.split_whitespace().map(|it| it.parse::<i64>().unwrap()));
    // Less than a pointer for each map. The watchdog shares the heap, and may take 100 KB at any time.
    assert!(held[1] - held[0] < 6 * MORE, "{held:?}");
}
