use busdma::{Errno, Error, FromDevice, Map, Segment, ToDevice};
use busdma_sim::{Machine, Spec};

use crate::rig::*;

fn segments(spec: &str) -> (Vec<Segment>, u64) {
    let machine = machine(spec);
    let transfer = Map::new(&tag(&machine).build().unwrap())
        .unwrap()
        .load(vec![1_u8; 10_000], ToDevice)
        .unwrap();
    let segments = transfer.segments().to_vec();
    assert_eq!(
        machine.dma().gather(&segments).unwrap(),
        transfer.finish().1
    );
    (segments, machine.counters().bounced_bytes)
}

#[test]
fn each_machine_puts_a_callers_buffer_where_its_devices_can_reach_it() {
    for (spec, reach, bounced) in [
        ("direct", 4 << 30..u64::MAX, 0),
        ("dma32", 0..4 << 30, 10_000),
        ("isa", 0..16 << 20, 10_000),
        ("offset", 7 << 30..u64::MAX, 0),
        ("noncoherent,cache-line=128", 4 << 30..u64::MAX, 0),
        ("iommu,page-size=65536", 0..1 << 48, 0),
        ("encrypted", 0..1 << 30, 10_000),
    ] {
        let found = segments(spec);
        assert!(
            found.0.iter().all(|it| reach.contains(&it.addr.0)) && found.1 == bounced,
            "{spec}: {found:?}"
        );
    }
    assert!(segments("direct").0.len() >= 3, "pages are scattered");
    assert_eq!(segments("iommu").0.len(), 1);
}

#[test]
fn a_seed_replays_its_layout() {
    let pages = |spec| {
        segments(spec).0[..3]
            .iter()
            .map(|it| it.addr.0 >> 12)
            .collect::<Vec<_>>()
    };
    assert_eq!(pages("direct,seed=7"), pages("direct,seed=7"));
    assert_ne!(pages("direct,seed=7"), pages("direct,seed=8"));
}

#[test]
fn a_machine_string_prints_as_it_parses_and_its_errors_list_what_is_valid() {
    let text = "dma32,bounce-pages=4,page-size=16384,cache-line=32,seed=7,fail-nth=2";
    assert_eq!(text.parse::<Spec>().unwrap().to_string(), text);
    for (text, hint) in [
        ("arm", "direct, dma32, isa"),
        ("isa,pages=1", "seed, bounce-pages"),
        ("isa,page-size=1", "4096, 16384"),
        ("isa,seed", "a number"),
    ] {
        assert!(text.parse::<Spec>().unwrap_err().to_string().contains(hint));
    }
}

#[test]
fn fail_nth_fails_just_that_operation() {
    let machine = machine("direct,fail-nth=2");
    let errors = [(); 3].map(|()| tag(&machine).build().err().as_ref().map(Error::errno));
    assert_eq!(errors, [None, Some(Errno::ENOMEM), None]);
}

#[test]
fn the_iommu_enforces_the_direction() {
    let machine = machine("iommu");
    let transfer = Map::new(machine.tag())
        .unwrap()
        .load(vec![0_u8; 8], FromDevice)
        .unwrap();
    assert!(machine.dma().gather(transfer.segments()).is_err());
    transfer.finish();
    assert_eq!(machine.finish().len(), 1);
}

#[test]
#[should_panic(expected = "replay: BUSDMA_MACHINE=isa,seed=3")]
fn a_finding_that_nobody_takes_fails_the_test() {
    let machine = machine("isa,seed=3");
    sync(&map(&machine), PREREAD);
}

#[test]
fn without_the_checker_there_are_no_findings() {
    let machine = Machine::builder(Spec::default()).checker(false).build();
    sync(&map(&machine), PREREAD);
    assert_eq!(machine.finish(), []);
}

#[test]
fn another_layers_allocations_count_for_fail_nth_unless_they_may_sleep() {
    let machine = machine("direct,fail-nth=2");
    let admitted = [true, false, true, false, false].map(|it| machine.admit_allocation(it));
    assert_eq!(admitted, [true, true, true, false, true]);
}
