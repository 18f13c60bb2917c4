//! The controller model against NVMe 1.4, with commands written by hand.

use std::sync::Arc;

use busdma::{Memory, Tag};
use busdma_device::Registers;
use busdma_sim::{Machine, nvme::Controller};

struct Host {
    registers: Arc<dyn Registers>,
    /// Pages 0 and 1 are the admin rings, 2 and 3 the I/O rings, and the rest is data.
    memory: Memory<u32>,
    sent: [usize; 2],
}

impl Host {
    fn new(machine: &Machine) -> Self {
        let registers = machine
            .plug(Controller::in_memory(1 << 20))
            .registers(0)
            .unwrap();
        let memory = Memory::new(
            &Tag::builder(machine.tag())
                .alignment(4096)
                .address_bits(32)
                .build()
                .unwrap(),
            16 << 10,
        )
        .unwrap();
        let mut host = Self {
            registers,
            memory,
            sent: [0; 2],
        };
        for (register, value) in [
            (0x24, 63 << 16 | 63),
            (0x28, host.page(0)),
            (0x30, host.page(1)),
            (0x14, 0x46_0001),
        ] {
            host.set(register, value);
        }
        assert_eq!(host.registers.read32(0x1c), 1);
        assert_eq!(
            host.run(0, 0x05, &[(6, host.page(3)), (10, 63 << 16 | 1), (11, 1)]),
            0
        );
        assert_eq!(
            host.run(
                0,
                0x01,
                &[(6, host.page(2)), (10, 63 << 16 | 1), (11, 1 << 16 | 1)]
            ),
            0
        );
        host
    }

    fn page(&self, index: u32) -> u32 {
        u32::try_from(self.memory.address().0).unwrap() + 4096 * index
    }

    fn set(&self, register: usize, value: u32) {
        // SAFETY: a simulated device reaches only what is mapped.
        unsafe { self.registers.write32(register, value) }
    }

    /// Returns the status.
    fn run(&mut self, queue: usize, opcode: u32, words: &[(usize, u32)]) -> u32 {
        let (mut command, slot) = ([0; 16], self.sent[queue]);
        (command[0], command[1]) = (0x77 << 16 | opcode, queue as u32);
        words
            .iter()
            .for_each(|&(index, value)| command[index] = value);
        self.memory
            .write_slice(2048 * queue + 16 * slot, &command)
            .unwrap();
        self.sent[queue] += 1;
        self.set(0x1000 + 8 * queue, slot as u32 + 1);
        let last = self
            .memory
            .read(2048 * queue + 1024 + 4 * slot + 3)
            .unwrap();
        assert_eq!(last & 0x1_ffff, 0x1_0077, "the phase and the command's id");
        last >> 17
    }
}

#[test]
fn it_refuses_what_the_specification_forbids() {
    let machine = Machine::new(Default::default());
    let mut host = Host::new(&machine);
    let data = host.page(4);
    for (queue, opcode, words, status) in [
        (1, 0x02, &[(6, data)][..], 0),
        (1, 0x7f, &[], 0x01),
        (1, 0x02, &[(6, data), (12, 256)], 0x02),
        (1, 0x02, &[(6, data), (1, 2)], 0x0b),
        (1, 0x02, &[(6, data + 2)], 0x13),
        (1, 0x02, &[(6, data), (8, data + 4100), (12, 15)], 0x13),
        (1, 0x02, &[(6, data), (10, 2047), (12, 1)], 0x80),
        (
            0,
            0x01,
            &[(6, data), (10, 7 << 16 | 2), (11, 3 << 16 | 1)],
            0x100,
        ),
        (0, 0x05, &[(6, data), (10, 7 << 16 | 1), (11, 1)], 0x101),
        (0, 0x05, &[(6, data), (10, 2), (11, 1)], 0x102),
        (0, 0x05, &[(6, data), (10, 7 << 16 | 2)], 0x02),
        (0, 0x01, &[(6, data), (10, 7 << 16 | 2), (11, 1)], 0x101),
        (0, 0x01, &[(10, 7 << 16 | 2), (11, 5 << 16 | 1)], 0x101),
        (0, 0x04, &[(10, 1)], 0x10c),
        (0, 0x09, &[(10, 7)], 0x0c),
    ] {
        assert_eq!(
            host.run(queue, opcode, words),
            status,
            "{opcode:#x} {words:x?}"
        );
    }
    assert_eq!(host.run(1, 0x01, &[(6, 0x7000_0000)]), 0x04);
    assert_eq!(machine.take_findings().len(), 1);
    host.set(0x14, 1);
    let second_queue = [(6, data), (10, 7 << 16 | 2), (11, 1)];
    assert_eq!(host.run(0, 0x05, &second_queue), 0x102, "no entry size");
    host.set(0x1008, 64);
    assert_eq!(
        host.registers.read32(0x1c) & 2,
        2,
        "an impossible doorbell is fatal"
    );
}

#[test]
fn it_follows_a_page_list_onto_its_next_page() {
    let machine = Machine::new(Default::default());
    let mut host = Host::new(&machine);
    (8..12).for_each(|page| host.memory.write(1024 * page, page as u32).unwrap());
    // Pages 11, 10, 9 and 8, by a list that starts two entries before the end of page 4.
    host.memory
        .write_slice(5 * 1024 - 4, &[host.page(10), 0, host.page(6), 0])
        .unwrap();
    host.memory
        .write_slice(6 * 1024, &[host.page(9), 0, host.page(8), 0])
        .unwrap();
    assert_eq!(
        host.run(
            1,
            0x01,
            &[(6, host.page(11)), (8, host.page(5) - 16), (12, 31)]
        ),
        0
    );
    let first_words = [0, 8, 16, 24].map(|block| {
        assert_eq!(host.run(1, 0x02, &[(6, host.page(12)), (10, block)]), 0);
        host.memory.read(12 * 1024).unwrap()
    });
    assert_eq!(first_words, [11, 10, 9, 8]);
}
