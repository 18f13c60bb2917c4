//! A model's registers through a raw pointer.

use std::{
    arch::asm,
    env,
    hint::black_box,
    os::unix::process::ExitStatusExt,
    process::Command,
    sync::{Arc, mpsc},
    thread,
};

use busdma::BusAddr;
use busdma_device::{Device, Width, Width::*};
use busdma_sim::{DeviceModel, Dma, Kind, Machine};

/// A write here holds the line until the next, and one to `STRAY` reads the address written.
const INTERRUPT: usize = 0xf0;
const STRAY: usize = 0xf8;

#[derive(Debug, PartialEq)]
enum Seen {
    Read(usize, Width),
    Write(usize, Width, u64),
}
use Seen::{Read, Write};

/// Registers that keep what is written, and tell of each access.
struct Recorder([u8; 256], mpsc::Sender<Seen>);

impl DeviceModel for Recorder {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn read(&mut self, offset: usize, width: Width) -> u64 {
        // A model may use more stack than a signal handler is given.
        black_box([0_u8; 100_000]);
        self.1.send(Read(offset, width)).unwrap();
        let mut value = [0; 8];
        value[..width.bytes()].copy_from_slice(&self.0[offset..][..width.bytes()]);
        u64::from_le_bytes(value)
    }

    fn write(&mut self, offset: usize, width: Width, value: u64, dma: &Dma) {
        self.1.send(Write(offset, width, value)).unwrap();
        self.0[offset..][..width.bytes()].copy_from_slice(&value.to_le_bytes()[..width.bytes()]);
        if offset == STRAY {
            dma.read(BusAddr(value), &mut [0]).unwrap_err();
        }
    }

    fn interrupting(&self) -> bool {
        self.0[INTERRUPT] != 0
    }
}

struct Rig {
    device: Arc<dyn Device>,
    seen: mpsc::Receiver<Seen>,
    machine: Machine,
    base: usize,
}

impl Rig {
    fn new() -> Self {
        let (machine, (sender, seen)) = (Machine::from_env(), mpsc::channel());
        let device = machine.plug(Recorder([0; 256], sender));
        let base = device.registers(0).unwrap().pointer().unwrap();
        Self {
            device,
            seen,
            machine,
            base: base.as_ptr().expose_provenance(),
        }
    }

    fn at<T>(&self, offset: usize) -> *mut T {
        (self.base + offset) as *mut T
    }

    fn seen(&self) -> Vec<Seen> {
        self.seen.try_iter().collect()
    }
}

#[test]
fn each_access_reaches_the_device_once_at_its_own_width() {
    let rig = Rig::new();
    // SAFETY: the registers are mapped.
    unsafe {
        rig.at::<u64>(8).write_volatile(0x8877_6655_4433_2211);
        rig.at::<u32>(16).write_volatile(3);
        rig.at::<u16>(22).write_volatile(2);
        rig.at::<u8>(25).write_volatile(1);
        let writes = [
            Write(8, U64, 0x8877_6655_4433_2211),
            Write(16, U32, 3),
            Write(22, U16, 2),
            Write(25, U8, 1),
        ];
        assert_eq!(rig.seen(), writes);
        assert_eq!(rig.at::<i8>(15).read_volatile(), -0x78);
        assert_eq!(rig.at::<u16>(10).read_volatile(), 0x4433);
        assert_eq!(rig.at::<u32>(12).read_volatile(), 0x8877_6655);
        assert_eq!(rig.at::<u64>(16).read_volatile(), 2 << 48 | 3);
        assert_eq!(rig.at::<u32>(256).read_volatile(), u32::MAX, "past the end");
    }
    assert_eq!(
        rig.seen(),
        [Read(15, U8), Read(10, U16), Read(12, U32), Read(16, U64)]
    );
}

#[test]
fn accesses_that_a_compiler_folds_into_other_instructions_work() {
    let rig = Rig::new();
    let (base, mut value, mut flag): (_, u64, u8) = (rig.base, 0, 0);
    // SAFETY: the registers are mapped, and the blocks name all that they change.
    unsafe {
        asm!("or dword ptr [{} + {} * 4], 6", in(reg) base, in(reg) 2_usize);
        assert_eq!(rig.seen(), [Read(8, U32), Write(8, U32, 6)]);
        asm!("cmp word ptr [{} + 8], 7", "setb {}", in(reg) base, inout(reg_byte) flag);
        asm!("mov r13, {}", "add r13, [r13 + 8]", in(reg) base, out("r13") value);
        assert_eq!((flag, value), (1, base as u64 + 6));
        assert_eq!(rig.seen(), [Read(8, U16), Read(8, U64)]);

        asm!("movups {0}, [{1}]", "movups [{1} + 18], {0}", out(xmm_reg) _, in(reg) base);
        let halves = [Read(0, U64), Read(8, U64)];
        let parts = [
            Write(18, U16, 0),
            Write(20, U32, 0),
            Write(24, U64, 6 << 16),
            Write(32, U16, 0),
        ];
        assert!(rig.seen().into_iter().eq(halves.into_iter().chain(parts)));

        let mut copy = [0_u16; 3];
        asm!("rep stosw", inout("rdi") base + 64 => _, inout("rcx") 2_usize => _, in("ax") 9_u16);
        asm!("rep movsw", inout("rsi") base + 64 => _, inout("rdi") copy.as_mut_ptr() => _, inout("rcx") 3_usize => _);
        assert_eq!(copy, [9, 9, 0]);
    }
    let words = [
        Write(64, U16, 9),
        Write(66, U16, 9),
        Read(64, U16),
        Read(66, U16),
        Read(68, U16),
    ];
    assert_eq!(rig.seen(), words);
}

#[test]
fn threads_use_one_pointer_at_once() {
    let rig = Rig::new();
    thread::scope(|scope| {
        for address in (rig.base..).step_by(8).take(4) {
            let counter = move || address as *mut u64;
            // SAFETY: the registers are mapped.
            let add = move |_| unsafe { counter().write_volatile(counter().read_volatile() + 1) };
            scope.spawn(move || (0..300).for_each(add));
        }
    });
    let registers = rig.device.registers(0).unwrap();
    assert_eq!(
        [0, 8, 16, 24].map(|offset| registers.read64(offset)),
        [300; 4]
    );
}

#[test]
fn an_interrupt_handler_uses_the_pointer_inside_an_access() {
    let rig = Rig::new();
    let line = rig.base + INTERRUPT;
    // SAFETY: the registers are mapped.
    let set = move |value| unsafe { (line as *mut u8).write_volatile(value) };
    rig.device
        .attach_interrupt(Box::new(move || {
            set(0);
            true
        }))
        .unwrap();
    set(1);
    assert_eq!(
        rig.seen(),
        [Write(INTERRUPT, U8, 1), Write(INTERRUPT, U8, 0)]
    );
}

#[test]
fn a_finding_names_the_line_of_the_store() {
    let rig = Rig::new();
    // SAFETY: the registers are mapped, and the machine refuses the device's access.
    let ((), line) = (unsafe { rig.at::<u64>(STRAY).write_volatile(64) }, line!());
    let [finding] = &rig.machine.take_findings()[..] else {
        panic!("one finding was expected");
    };
    assert_eq!(finding.kind, Kind::UnmappedAccess);
    assert_eq!(finding.location, format!("{}:{line}", file!()), "{finding}");
}

#[test]
fn a_store_that_is_the_first_instruction_of_its_line_is_not_laid_at_the_line_before() {
    const LINE: u32 = line!() + 4;
    #[inline(never)]
    extern "C" fn store(register: *mut u64) {
        // SAFETY: as in the test above.
        unsafe { asm!("mov qword ptr [rdi], 64", in("rdi") register) }
    }
    let rig = Rig::new();
    store(rig.at(STRAY));
    let location = &rig.machine.take_findings()[0].location;
    assert_eq!(*location, format!("{}:{LINE}", file!()));
}

#[test]
fn other_faults_end_the_process_as_they_would_have() {
    fn overflow(depth: u64) -> u64 {
        match black_box([depth; 100])[0] {
            u64::MAX => 0,
            depth => overflow(depth + 1) + 1,
        }
    }
    if let Ok(fault) = env::var("FAULT") {
        let rig = Rig::new();
        // SAFETY: the registers are mapped. The rest is the fault that this process is for.
        unsafe {
            rig.at::<u8>(0).read_volatile();
            match &*fault {
                "stack" => _ = overflow(0),
                "jump" => asm!("jmp [{}]", in(reg) rig.base),
                _ => asm!("mov byte ptr [{}], 0", in(reg) 8_usize),
            }
        }
    }
    let run = |fault| {
        let mut test = Command::new(env::current_exe().unwrap());
        test.args(["--nocapture", "other_faults_end_the_process"]);
        // AddressSanitizer would report these in its own way.
        let output = test
            .env("FAULT", fault)
            .env("ASAN_OPTIONS", "handle_segv=0")
            .output()
            .unwrap();
        (
            output.status.signal(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    assert_eq!(run("null").0, Some(11));
    assert!(run("stack").1.contains("has overflowed its stack"));
    assert!(run("jump").1.contains("Jmp_rm64 is not supported"));
}
