//! A finding leads to its fix.

use busdma::{BusAddr, FromDevice, Map, Tag, ToDevice, raw::RawMap, source::Chain};
use busdma_sim::{Finding, Kind, Spec};

use crate::rig::*;

#[track_caller]
fn says(finding: &Finding, parts: &[&str]) {
    let text = finding.to_string();
    for part in parts {
        assert!(text.contains(part), "no `{part}` in:\n{text}");
    }
}

#[test]
fn a_leak_names_the_destroys_that_were_refused() {
    let machine = machine("direct");
    let (page, map) = (Page::new(), map(&machine));
    load(&map, page.part(0, 64));
    let tag_line = at!(map.tag().clone().destroy().unwrap_err()).1;
    let map_line = at!(drop(map.destroy().unwrap_err())).1;
    let refusals = [
        format!("advice.rs:{tag_line} was refused with EBUSY, because it still had maps"),
        format!("advice.rs:{map_line} was refused with EBUSY, because it was still loaded"),
    ];
    says(
        &machine.finish()[0],
        &refusals.each_ref().map(String::as_str),
    );
}

#[test]
fn a_refused_destroy_is_named_beside_the_leak_of_another_tags_map() {
    let machine = machine("direct");
    let _leaked = map(&machine);
    let tag = Tag::builder(machine.tag()).build().unwrap();
    let user = RawMap::new(&tag).unwrap();
    let line = at!(tag.clone().destroy().unwrap_err()).1;
    drop(user);
    let refusal = format!("advice.rs:{line} was refused");
    let findings = machine.finish();
    assert!(findings.iter().any(|it| it.to_string().contains(&refusal)));
}

#[test]
fn a_sync_names_the_load_that_failed_and_the_parent_whose_limit_refused_it() {
    let machine = machine("direct");
    let (parent, parent_line) = at!(Tag::builder(machine.tag()).max_size(32).build().unwrap());
    let between = Tag::builder(&parent).build().unwrap();
    let map = RawMap::new(&Tag::builder(&between).max_size(64).build().unwrap()).unwrap();
    let page = Page::new();
    let load_line = at!(try_load(&map, page.part(0, 64)).unwrap_err()).1;
    sync(&map, PREWRITE);
    let origin = format!(
        "32 comes from the parent tag created at {}:{parent_line}",
        file!()
    );
    let failure = format!("advice.rs:{load_line}, failed with EINVAL: 64 bytes are more");
    says(&machine.take_findings()[0], &[&failure, &origin]);
    says(
        &machine.take_warnings()[0],
        &["warning[inherited-limit]", &origin],
    );

    load(&map, page.part(0, 32));
    unload(&map);
    sync(&map, PREWRITE);
    assert!(
        !machine.take_findings()[0]
            .to_string()
            .contains("failed with")
    );
}

#[test]
fn a_load_that_the_tags_own_limit_refuses_is_no_warning() {
    let (machine, page) = (machine("isa"), Page::new());
    let map = RawMap::new(&tag(&machine).max_size(32).build().unwrap()).unwrap();
    try_load(&map, page.part(0, 64)).unwrap_err();
    assert_eq!(machine.take_warnings(), []);
}

#[test]
fn a_chain_that_is_too_long_is_laid_at_a_parents_boundary_only_if_that_can_matter() {
    for (boundary, warnings) in [(64 << 10, 0), (8 << 10, 1), (16, 1)] {
        let (machine, page) = (machine("direct"), Page::new());
        let parent = Tag::builder(machine.tag())
            .boundary(boundary)
            .build()
            .unwrap();
        let child = Tag::builder(&parent).max_size(100 << 10).max_segments(4);
        let map = RawMap::new(&child.build().unwrap()).unwrap();
        let chain = Chain([0, 1, 2, 3, 4].map(|index| page.part(128 * index, 64)));
        try_load(&map, chain).unwrap_err();
        assert_eq!(machine.take_warnings().len(), warnings, "{boundary}");
    }
}

#[test]
fn a_stray_address_is_recognised_as_a_buffers_physical_or_virtual_one() {
    for name in ["dma32", "offset", "iommu"] {
        let machine = machine(name);
        let (page, map) = (Page::new(), map(&machine));
        let byte = page.at(5);
        let physical = machine.physical_address(byte).unwrap().0;
        for loaded in [false, true] {
            if loaded {
                load(&map, page.part(0, 64));
            }
            for (kind, address) in [("physical", physical), ("virtual", byte.addr() as u64)] {
                machine.dma().read(BusAddr(address), &mut [0]).unwrap_err();
                let what = if loaded {
                    "byte 5 of a loaded"
                } else {
                    "memory"
                };
                says(
                    &machine.take_findings()[0],
                    &[&format!("the {kind} address of {what}")],
                );
            }
        }
        unload(&map);
    }
}

#[test]
fn a_user_of_the_safe_api_hears_of_directions_and_not_of_syncs() {
    let wrote = twins(Spec::all(), Kind::MissingPreread, |machine, mistake| {
        let map = Map::new(&tag(machine).build().unwrap()).unwrap();
        if !mistake {
            return at!(map.load(vec![0_u8; 4], FromDevice).unwrap().finish()).1;
        }
        let (transfer, line) = at!(map.load(vec![0_u8; 4], ToDevice).unwrap());
        let _ = machine.dma().scatter(transfer.segments(), &[1]);
        transfer.finish();
        line
    });
    says(
        &wrote,
        &["loaded as `ToDevice`", "help: load it as `FromDevice`"],
    );
    assert!(!wrote.to_string().contains("PRE"), "{wrote}");
}

#[test]
fn a_sync_says_how_full_the_pool_was_when_its_load_failed() {
    let (machine, page) = (machine("dma32,bounce-pages=1"), Page::new());
    let [holder, refused] = [(); 2].map(|()| map(&machine));
    load(&holder, page.part(0, 4096));
    try_load(&refused, page.part(0, 4096)).unwrap_err();
    sync(&refused, PREWRITE);
    says(
        &machine.take_findings()[0],
        &["failed with ENOMEM", "0 of the tag's 1 bounce page(s)"],
    );
    unload(&holder);
}

#[test]
fn a_refused_tag_names_its_argument() {
    let machine = machine("direct");
    assert!(tag(&machine).alignment(3).build().is_err());
    says(
        &machine.take_warnings()[0],
        &["warning[refused-tag]", "alignment"],
    );
}
