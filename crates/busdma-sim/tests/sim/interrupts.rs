//! A model's line and messages.

use std::{
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use busdma_device::{Device, DeviceError, InterruptKind, Registers, Width};
use busdma_sim::{DeviceModel, Dma, Machine};

const PATIENCE: Duration = Duration::from_secs(20);
const RAISE: usize = 0;
const ACKNOWLEDGE: usize = 4;
const RAISE_ON_A_THREAD: usize = 8;

/// Has a cause for each vector.
struct Bell(u64);

impl DeviceModel for Bell {
    fn size(&self) -> usize {
        12
    }

    fn read(&mut self, _offset: usize, _width: Width) -> u64 {
        self.0
    }

    fn write(&mut self, offset: usize, _width: Width, vector: u64, dma: &Dma) {
        let dma = dma.clone();
        let signal = move || dma.interrupt(vector as u16);
        match offset {
            ACKNOWLEDGE => return self.0 &= !(1 << vector),
            RAISE => signal(),
            _ => drop(thread::spawn(signal)),
        }
        self.0 |= 1 << vector;
    }

    fn interrupting(&self) -> bool {
        self.0 != 0
    }

    fn vectors(&self) -> u16 {
        4
    }
}

fn write(registers: &dyn Registers, offset: usize, vector: u32) {
    // SAFETY: the device does no DMA.
    unsafe { registers.write32(offset, vector) }
}

fn bell() -> (Machine, Arc<dyn Device>, Arc<dyn Registers>) {
    let machine = Machine::from_env();
    let device = machine.plug(Bell(0));
    let registers = device.registers(0).unwrap();
    (machine, device, registers)
}

#[test]
fn a_handler_that_takes_one_cause_at_a_time_runs_for_each() {
    let ((_machine, device, registers), (sender, heard)) = (bell(), mpsc::channel());
    (0..3).for_each(|cause| write(&*registers, RAISE, cause));
    let handler = move || {
        let cause = registers.read32(0).trailing_zeros();
        write(&*registers, ACKNOWLEDGE, cause);
        sender.send(cause).is_ok()
    };
    assert_eq!(
        device.attach_interrupt(Box::new(handler)),
        Ok(InterruptKind::Line)
    );
    device.detach_interrupt();
    assert_eq!(heard.iter().collect::<Vec<_>>(), [0, 1, 2]);
}

#[test]
fn a_line_that_stays_up_calls_its_handler_again() {
    let ((_machine, device, registers), (sender, heard)) = (bell(), mpsc::channel());
    let handler = move || sender.send(()).is_ok();
    device.attach_interrupt(Box::new(handler)).unwrap();
    write(&*registers, RAISE, 0);
    assert!((0..3).all(|_| heard.recv_timeout(PATIENCE).is_ok()));
    device.detach_interrupt();
}

#[test]
fn a_message_goes_to_its_vector_and_waits_for_a_handler() {
    let ((_machine, device, registers), (sender, heard)) = (bell(), mpsc::channel());
    let listen = |vector| {
        let sender = sender.clone();
        device.attach_vector(vector, Box::new(move || sender.send(vector).is_ok()))
    };
    assert_eq!(listen(1), Err(DeviceError::NoVector(1)));
    assert_eq!(
        (device.enable_vectors(9), device.enable_vectors(3)),
        (Ok(4), Ok(3))
    );
    assert_eq!(
        [0, 1].map(listen),
        [const { Ok(InterruptKind::Message) }; 2]
    );
    for vector in [1, 2, 3, 0, 1] {
        write(&*registers, RAISE, vector);
    }
    listen(2).unwrap();
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [1, 0, 1, 2]);
    write(&*registers, RAISE_ON_A_THREAD, 2);
    assert_eq!(heard.recv_timeout(PATIENCE), Ok(2));
}

#[test]
fn a_handler_must_not_make_a_call_that_may_sleep() {
    let machine = Machine::from_env();
    let device = machine.plug(Bell(0));
    let (registers, tag) = (device.registers(0).unwrap(), machine.tag().clone());
    let handler = move || {
        write(&*registers, ACKNOWLEDGE, 0);
        busdma::Map::new(&tag).is_ok()
    };
    device.attach_interrupt(Box::new(handler)).unwrap();
    write(&*device.registers(0).unwrap(), RAISE, 0);
    device.detach_interrupt();
    assert_eq!(machine.finish()[0].kind, busdma_sim::Kind::SleepInHandler);
}
