//! What each level of the checker makes of the mutants. `tests/watch` has the last level.

use busdma_sim::Spec;

use crate::{mutants::*, rig::POSTREAD};

/// Whether a read has no POSTREAD between the device's write and itself.
fn reads_early(steps: &[Step]) -> bool {
    [(Step::ReadStatus, RING), (Step::ReadReply, RECEIVE)]
        .iter()
        .any(|&(read, map)| {
            let after_write = steps.iter().skip_while(|&&it| it != Step::Doorbell);
            !after_write
                .take_while(|&&it| it != read)
                .any(|&it| it == Step::Sync(map, POSTREAD))
        })
}

#[test]
fn the_unchanged_driver_is_right_and_clean() {
    for spec in Spec::all().flat_map(|it| [it, it.strict()]) {
        for ring in RINGS {
            let outcome = run(spec, ring, &DRIVER);
            assert_eq!((outcome.data_is_right, outcome.findings), (true, vec![]));
        }
    }
}

#[test]
fn with_strict_only_an_early_read_can_corrupt_data_unreported() {
    let counts = RINGS.map(|ring| {
        let corrupting = corrupting(ring, &Vec::from_iter(Spec::all()));
        let missed = |level: fn(Spec) -> Spec| -> Vec<_> {
            let is_missed = |steps: &&Vec<_>| {
                Spec::all().any(|spec| run(level(spec), ring, steps).findings.is_empty())
            };
            corrupting.iter().filter(is_missed).collect()
        };
        let (plainly, strictly) = (missed(|spec| spec), missed(Spec::strict));
        assert!(
            strictly.iter().all(|steps| reads_early(steps)),
            "{strictly:?}"
        );
        (corrupting.len(), plainly.len(), strictly.len())
    });
    // docs/checker.md gives these counts.
    assert_eq!(
        (mutants().len(), counts),
        (105, [(56, 6, 6), (41, 13, 13), (41, 17, 13)])
    );
}

#[test]
fn taking_out_a_sync_corrupts_data_on_noncoherent() {
    for needed in [1, 7, 9] {
        let steps = [&DRIVER[..needed], &DRIVER[needed + 1..]].concat();
        let outcome = run("noncoherent".parse().unwrap(), None, &steps);
        assert!(!outcome.data_is_right && !outcome.findings.is_empty());
    }
}

#[test]
fn keep_going_reports_each_missing_sync_and_moves_the_right_bytes() {
    use busdma_sim::Kind::*;
    let steps = Vec::from_iter(
        DRIVER
            .into_iter()
            .filter(|it| !matches!(it, Step::Sync(..))),
    );
    for spec in Spec::all() {
        assert!(!run(spec, None, &steps).findings.contains(&MissingPreread));
        let outcome = run(spec.keeping_going(), None, &steps);
        let is_found = |kind| outcome.findings.contains(kind);
        assert!(
            outcome.data_is_right
                && [MissingPrewrite, MissingPreread, MissingPostread]
                    .iter()
                    .all(is_found)
        );
    }
}
