use busdma_device::{DeviceError, Pci, pci_types::capability::PciCapability};

use crate::Card;

/// A function with a list of capabilities that starts at 0x40.
fn with_list(list: &[(usize, u32)]) -> Pci {
    let header = [(0x04, 1 << 20), (0x34, 0x40)];
    Pci::of(&Card::configured(&[&header, list].concat())).unwrap()
}

#[test]
fn the_identity_comes_from_the_header() {
    let header = [(0, 0x100e_8086), (8, 0x0108_0203), (0x2c, 0x1100_1af4)];
    let pci = Pci::of(&Card::configured(&header)).unwrap();
    assert_eq!((pci.id(), pci.revision()), ((0x8086, 0x100e), 3));
    assert_eq!(pci.class(), (1, 8, 2));
    assert_eq!(pci.subsystem(), Some((0x1af4, 0x1100)));
    assert_eq!(pci.capabilities().count(), 0);
    let error = Pci::of(&Card::default()).unwrap_err();
    assert_eq!(error, DeviceError::Unsupported("configuration space"));
}

#[test]
fn capabilities_are_listed_in_order() {
    let pci = with_list(&[(0x40, 0x6001), (0x60, 0x0040_0011), (0x64, 0x2004)]);
    let list: Vec<_> = pci.capabilities().collect();
    let [
        PciCapability::PowerManagement(_),
        PciCapability::MsiX(table),
    ] = list[..]
    else {
        panic!("{list:?}");
    };
    assert_eq!((table.table_size(), table.table_bar()), (65, 4));
}

#[test]
fn a_list_that_loops_or_strays_ends() {
    for (second, what) in [
        (0x4001, "back to the first"),
        (0x0801, "into the header"),
        (0x7001, "to a null capability that names itself"),
        (0x8001, "to a place that does not answer"),
    ] {
        let ends = [(0x08, 0x01), (0x70, 0x7000), (0x80, u32::MAX)];
        let pci = with_list(&[&[(0x40, 0x5001), (0x50, second)], &ends[..]].concat());
        assert_eq!(pci.capabilities().count(), 2, "{what}");
    }
}
