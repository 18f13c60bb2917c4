//! The `Hal` of `virtio-drivers`.

use std::{ptr::NonNull, sync::Mutex};

use busdma::{
    Bus, BusAddr, Errno, PhysAddr,
    port::{Cache, CacheOp, LinearPlatform, Region},
};
use busdma_adapters::virtio::{Adapter, Slot, TagHal};
use busdma_sim::{Kind, Machine, on_every_machine};
use virtio_drivers::{BufferDirection, Hal};

struct Test<const N: usize>;

// SAFETY: it maps no registers.
unsafe impl<const N: usize> Slot for Test<N> {
    fn adapter() -> &'static Adapter {
        static ADAPTERS: [Adapter; 7] = [const { Adapter::new() }; 7];
        &ADAPTERS[N]
    }
}

#[test]
#[should_panic(expected = "map_registers")]
fn registers_that_the_slot_does_not_map_give_no_pointer() {
    // SAFETY: the pointer is not used.
    unsafe { TagHal::<Test<0>>::mmio_phys_to_virt(0xe000_0000, 4096) };
}

#[test]
fn a_scattered_buffer_is_shared_at_one_address() {
    on_every_machine(|machine| {
        Test::<0>::adapter()
            .install(machine.tag(), 1, 16 << 10)
            .unwrap();
        assert_eq!(
            Test::<0>::adapter()
                .install(machine.tag(), 1, 8)
                .unwrap_err()
                .errno(),
            Errno::EBUSY
        );
        let mut bytes = vec![1_u8; 10_000];
        let buffer = NonNull::from(&mut bytes[..]);
        // SAFETY: the buffer outlives the sharing, and is left alone meanwhile.
        unsafe {
            let address = TagHal::<Test<0>>::share(buffer, BufferDirection::Both);
            let mut seen = vec![0; 10_000];
            machine.dma().read(BusAddr(address), &mut seen).unwrap();
            assert_eq!(seen, [1; 10_000]);
            machine.dma().write(BusAddr(address), &[2; 10_000]).unwrap();
            TagHal::<Test<0>>::unshare(address, buffer, BufferDirection::Both);
            Test::<0>::adapter().uninstall();
        }
        assert_eq!(bytes, [2; 10_000]);
    });
}

#[test]
fn every_installed_buffer_can_be_shared_however_small_the_pool() {
    type Small = TagHal<Test<3>>;
    for spec in [
        "dma32,bounce-pages=1",
        "noncoherent,bounce-pages=1",
        "encrypted,bounce-pages=2",
    ] {
        let machine = Machine::new(spec.parse().unwrap());
        Test::<3>::adapter()
            .install(machine.tag(), 8, 10_000)
            .unwrap();
        let mut buffers: Vec<_> = (0..8).map(|i| vec![i as u8; 10_000 - 1400 * i]).collect();
        let pointers: Vec<_> = buffers
            .iter_mut()
            .map(|it| NonNull::from(&mut it[..]))
            .collect();
        // SAFETY: the buffers outlive the sharing, and are left alone meanwhile.
        unsafe {
            let share = |&buffer| Small::share(buffer, BufferDirection::DeviceToDriver);
            let addresses: Vec<_> = pointers.iter().map(share).collect();
            assert_eq!(machine.counters().pool_pages_in_use, 0);
            for (address, buffer) in addresses.into_iter().zip(pointers) {
                machine.dma().write(BusAddr(address), &[9; 100]).unwrap();
                Small::unshare(address, buffer, BufferDirection::DeviceToDriver);
            }
            Test::<3>::adapter().uninstall();
        }
        for (buffer, index) in buffers.iter().zip(0..) {
            assert!(
                buffer[..100] == [9; 100] && buffer[100..].iter().all(|&it| it == index),
                "{spec}"
            );
        }
    }
}

/// The rest of a buffer that the device only partly fills must keep what the CPU wrote there.
#[test]
fn sharing_a_receive_buffer_in_place_cleans_its_lines() {
    static LAST: Mutex<Option<CacheOp>> = Mutex::new(None);
    #[repr(align(4096))]
    struct Pages<const N: usize>([u8; N]);
    let (mut own, mut lent) = (Pages([7; 4096]), Pages([0; 64 << 10]));
    let buffer = NonNull::from(&mut own.0[..]);
    // SAFETY: there is no device, and the pages outlive the platform.
    unsafe {
        let cache = Cache::custom(64, |op, _| *LAST.lock().unwrap() = Some(op));
        let platform = LinearPlatform::builder(cache, || 0, drop)
            .ram(Region::new(buffer.cast(), PhysAddr(4096), 4096))
            .dma_memory(Region::new(
                NonNull::from(&mut lent.0).cast(),
                PhysAddr(1 << 20),
                64 << 10,
            ));
        let bus = Bus::builder(platform.build().unwrap()).noncoherent();
        let tag = bus.bounce_pages(2).build().unwrap();
        Test::<6>::adapter().install(&tag, 1, 4096).unwrap();
        *LAST.lock().unwrap() = None;
        let address = TagHal::<Test<6>>::share(buffer, BufferDirection::DeviceToDriver);
        Test::<6>::adapter().uninstall();
        assert_eq!(address, 4096);
    }
    assert_eq!(*LAST.lock().unwrap(), Some(CacheOp::CleanAndInvalidate));
}

#[test]
fn an_install_that_runs_out_of_memory_gives_enomem_and_leaks_nothing() {
    let succeeds = |nth: &u32| {
        let machine = Machine::new(format!("dma32,fail-nth={nth}").parse().unwrap());
        let outcome = Test::<4>::adapter().install_reserved(machine.tag(), 2, 2048);
        // SAFETY: it has no driver.
        unsafe { Test::<4>::adapter().uninstall() };
        outcome
            .map_err(|error| assert_eq!(error.errno(), Errno::ENOMEM))
            .is_ok()
    };
    // Two tags; and for each buffer a map and memory.
    assert_eq!((1..20).find(succeeds), Some(2 + 2 * 2 + 1));
}

#[test]
fn a_ring_never_gets_the_address_that_means_failure() {
    #[repr(align(4096))]
    struct Pages([u8; 8192]);
    let mut pages = Pages([0; 8192]);
    let memory = Region::new(NonNull::from(&mut pages.0).cast(), PhysAddr(0), 8192);
    // SAFETY: there is no device, and the pages outlive the platform.
    unsafe {
        let platform = LinearPlatform::builder(Cache::none(), || 0, drop).dma_memory(memory);
        let tag = Bus::builder(platform.build().unwrap()).build().unwrap();
        Test::<5>::adapter().install(&tag, 0, 1).unwrap();
        assert_eq!(
            TagHal::<Test<5>>::dma_alloc(1, BufferDirection::Both).0,
            4096
        );
        Test::<5>::adapter().uninstall();
    }
}

#[test]
fn what_is_left_at_the_uninstall_is_freed_and_named_as_a_leak() {
    type Careless = TagHal<Test<1>>;
    on_every_machine(|machine| {
        Test::<1>::adapter().install(machine.tag(), 2, 64).unwrap();
        let (mut bytes, both) = ([0_u8; 64], BufferDirection::Both);
        let (buffer, first) = (NonNull::from(&mut bytes[..]), line!());
        Careless::dma_alloc(1, both);
        // SAFETY: the buffer outlives the adapter, and there is no device.
        unsafe {
            Careless::share(buffer, both);
            Test::<1>::adapter().uninstall();
        }
        let findings = machine.take_findings().into_iter();
        let mut found = Vec::from_iter(findings.map(|it| (it.kind, it.location)));
        found.sort_by(|a, b| a.1.cmp(&b.1));
        let expected = [1, 4].map(|below| (Kind::Leak, format!("{}:{}", file!(), first + below)));
        assert_eq!(found, expected);
    });
}
