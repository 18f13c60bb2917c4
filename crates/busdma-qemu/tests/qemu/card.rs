//! Just enough of two wired Intel cards, and of a test's needs around them.

use std::{sync::Arc, thread, time::Duration};

use busdma::BusAddr;
use busdma_device::Registers;
use busdma_qemu::Qemu;
use busdma_sim::{Finding, Kind, Machine, MachineBuilder, Spec};

pub(crate) const SLOTS: usize = 8;
/// In the second word of a descriptor.
pub(crate) const DONE: u64 = 1 << 32;
const LAST_AND_REPORT: u64 = 0x09 << 24;

const RECEIVE_CONTROL: usize = 0x100;
const TRANSMIT_CONTROL: usize = 0x400;
const ENABLE: u32 = 2;
const EVERY_FRAME_WITHOUT_CHECKSUM: u32 = 1 << 3 | 1 << 4 | 1 << 15 | 1 << 26;
const RECEIVE_RING: usize = 0x2800;
const TRANSMIT_RING: usize = 0x3800;
const LENGTH: usize = 0x08;
const TAIL: usize = 0x18;

pub(crate) struct Cards {
    sender: Arc<dyn Registers>,
    receiver: Arc<dyn Registers>,
}

impl Cards {
    pub(crate) fn start(spec: Spec) -> (Machine, Self) {
        Self::start_on(Machine::builder(spec))
    }

    pub(crate) fn start_on(machine: MachineBuilder) -> (Machine, Self) {
        let qemu = Qemu::new().hub_port("a").hub_port("b");
        let qemu = qemu
            .device("e1000e,netdev=a,romfile=")
            .device("e1000e,netdev=b,romfile=");
        let (machine, devices) = qemu.start(machine).unwrap();
        let [sender, receiver] = [0, 1].map(|index| devices[index].registers(0).unwrap());
        (machine, Self { sender, receiver })
    }

    pub(crate) fn start_sender(&self, ring: BusAddr) {
        set_ring(&*self.sender, TRANSMIT_RING, ring);
        write(&*self.sender, TRANSMIT_CONTROL, ENABLE);
    }

    pub(crate) fn start_receiver(&self, ring: BusAddr) {
        set_ring(&*self.receiver, RECEIVE_RING, ring);
        write(
            &*self.receiver,
            RECEIVE_CONTROL,
            ENABLE | EVERY_FRAME_WITHOUT_CHECKSUM,
        );
    }

    /// The card has sent everything before `tail` when this returns.
    #[track_caller]
    pub(crate) fn send(&self, tail: usize) {
        write(&*self.sender, TRANSMIT_RING + TAIL, (tail % SLOTS) as u32);
    }

    pub(crate) fn offer(&self, tail: usize) {
        write(&*self.receiver, RECEIVE_RING + TAIL, (tail % SLOTS) as u32);
    }

    pub(crate) fn stop_receiver(&self) {
        write(&*self.receiver, RECEIVE_CONTROL, 0);
    }
}

fn set_ring(card: &dyn Registers, ring: usize, BusAddr(address): BusAddr) {
    write(card, ring, address as u32);
    write(card, ring + 4, (address >> 32) as u32);
    write(card, ring + LENGTH, 16 * SLOTS as u32);
}

#[track_caller]
pub(crate) fn write(card: &dyn Registers, register: usize, value: u32) {
    // SAFETY: even when misled, QEMU's devices reach only their own copy of memory, and these tests' rings.
    unsafe { card.write32(register, value) }
}

pub(crate) fn to_send(BusAddr(address): BusAddr, len: usize) -> [u64; 2] {
    [address, LAST_AND_REPORT | len as u64]
}

/// Zeroed pages, so that a test chooses which buffers share one.
pub(crate) fn pages(count: usize) -> &'static mut [u8] {
    let bytes = vec![0; (count + 1) * 4096].leak();
    let start = bytes.as_ptr().align_offset(4096);
    &mut bytes[start..][..count * 4096]
}

pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    let mut tries = (0..20_000).inspect(|_| thread::sleep(Duration::from_millis(1)));
    assert!(tries.any(|_| done()), "the device does not answer");
}

/// Checks that there is one finding, on the line of `source` that ends with the comment `mark`.
#[track_caller]
pub(crate) fn assert_named(
    findings: &[Finding],
    source: &str,
    (kind, mark, words): (Kind, &str, &str),
) {
    let line = source
        .lines()
        .position(|it| it.ends_with(&format!("// {mark}")))
        .unwrap()
        + 1;
    let all: Vec<_> = findings.iter().map(Finding::to_string).collect();
    let is_it = |it: &Finding| {
        it.kind == kind
            && it.location.ends_with(&format!(".rs:{line}"))
            && it.message.contains(words)
    };
    assert!(
        matches!(findings, [only] if is_it(only)),
        "no {kind} at line {line}:\n{}",
        all.join("\n")
    );
}
