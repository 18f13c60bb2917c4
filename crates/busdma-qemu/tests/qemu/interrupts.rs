//! Lines and messages.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use busdma_device::{Device, DeviceError, InterruptKind};
use busdma_qemu::Qemu;
use busdma_sim::{Machine, Spec};
use parking_lot::Mutex;

const PATIENCE: Duration = Duration::from_secs(20);

// The registers of QEMU's teaching device.
const STATUS: usize = 0x24;
const RAISE: usize = 0x60;
const ACKNOWLEDGE: usize = 0x64;

fn write(device: &dyn Device, register: usize, value: u32) {
    // SAFETY: these tests start no DMA.
    unsafe { device.registers(0).unwrap().write32(register, value) }
}

/// Raises one cause after another, and returns what the handler found at each call.
fn calls_for(causes: &[u32], held_up: impl FnOnce(&dyn Device)) -> Vec<u32> {
    let qemu = Qemu::new().device("edu").device("edu");
    let (_machine, devices) = qemu.start(Machine::builder(Spec::default())).unwrap();
    let (gate, (sender, heard)) = (Arc::new(Mutex::new(())), mpsc::channel());
    for device in &devices {
        let (gate, sender) = (gate.clone(), sender.clone());
        let registers = device.registers(0).unwrap();
        let handler = move || {
            let status = registers.read32(STATUS);
            // SAFETY: it does no DMA.
            unsafe { registers.write32(ACKNOWLEDGE, status & status.wrapping_neg()) };
            sender.send(status).unwrap();
            drop(gate.lock());
            status != 0
        };
        device.attach_interrupt(Box::new(handler)).unwrap();
    }
    let next = || heard.recv_timeout(PATIENCE).unwrap();
    let closed = gate.lock();
    write(&*devices[0], RAISE, 1);
    assert_eq!(next(), 1);
    held_up(&*devices[0]);
    (causes.iter()).for_each(|&cause| write(&*devices[0], RAISE, cause));
    drop(closed);
    let mut calls: Vec<_> = causes.iter().map(|_| next()).collect();
    // Whatever else was waiting comes before the other device's interrupt.
    write(&*devices[1], RAISE, 1 << 30);
    calls.extend(std::iter::repeat_with(next).take_while(|&status| status != 1 << 30));
    calls
}

#[test]
#[ignore = "needs QEMU"]
fn a_line_that_is_down_again_calls_nobody() {
    let flicker = |device: &dyn Device| {
        for _ in 0..20 {
            write(device, RAISE, 1);
            write(device, ACKNOWLEDGE, 1);
        }
    };
    assert_eq!(calls_for(&[], flicker), [0; 0]);
}

#[test]
#[ignore = "needs QEMU"]
fn a_handler_runs_until_its_line_is_down() {
    assert_eq!(calls_for(&[1, 2, 4], |_| {}), [7, 6, 4]);
}

#[test]
#[ignore = "needs QEMU"]
fn a_device_is_heard_even_on_a_line_that_another_holds() {
    let qemu = (0..5).fold(Qemu::new(), |qemu, _| qemu.device("edu"));
    let (_machine, devices) = qemu.start(Machine::builder(Default::default())).unwrap();
    let (sender, heard) = mpsc::channel();
    let listen = |index: usize| {
        let (sender, registers) = (sender.clone(), devices[index].registers(0).unwrap());
        let handler = move || {
            let mine = registers.read32(STATUS) != 0;
            if mine {
                // SAFETY: it does no DMA.
                unsafe { registers.write32(ACKNOWLEDGE, 1) };
                sender.send(index).unwrap();
            }
            mine
        };
        devices[index].attach_interrupt(Box::new(handler)).unwrap();
    };
    // SAFETY: it does no DMA.
    let raise = |index: usize| unsafe { devices[index].registers(0).unwrap().write32(RAISE, 1) };
    let next = || heard.recv_timeout(PATIENCE);

    // The first shares its line with the fifth, and has no handler yet to quiet it.
    raise(0);
    (1..5).for_each(listen);
    for index in [4, 1, 2, 3, 4] {
        raise(index);
        assert_eq!(next(), Ok(index));
    }
    listen(0);
    assert_eq!(next(), Ok(0));
}

#[test]
#[ignore = "needs QEMU"]
fn each_message_reaches_its_own_vector_on_every_machine() {
    // The 82574's causes, their mask, and its table from causes to vectors.
    const CAUSES: usize = 0xc0;
    const SET_CAUSES: usize = 0xc8;
    const UNMASK: usize = 0xd0;
    const VECTORS: usize = 0xe4;
    let queue = |number: u16| 1 << (20 + number);
    for spec in Spec::all() {
        let qemu = Qemu::new().device("e1000e,romfile=");
        let (_machine, devices) = qemu.start(Machine::builder(spec)).unwrap();
        let (card, (sender, heard)) = (&*devices[0], mpsc::channel());
        let listen = |vector: u16| {
            let (sender, registers) = (sender.clone(), card.registers(0).unwrap());
            let handler = move || {
                // A read of `CAUSES` would clear those of the other vectors too.
                let cause = registers.read32(SET_CAUSES) & queue(vector);
                // SAFETY: it does no DMA.
                unsafe { registers.write32(CAUSES, cause) };
                sender.send((vector, cause != 0)).is_ok()
            };
            card.attach_vector(vector, Box::new(handler))
        };
        assert_eq!(listen(1), Err(DeviceError::NoVector(1)));
        assert_eq!(card.enable_vectors(100), Ok(5));
        assert_eq!(card.enable_vectors(3), Ok(3));
        assert_eq!(listen(3), Err(DeviceError::NoVector(3)));
        write(card, VECTORS, 0xa98);
        write(card, UNMASK, queue(0) | queue(1) | queue(2));
        // QEMU 10's card repeats each message once, with no cause, as its throttling interval ends. That
        // interval cannot be turned off.
        let mut echoes = Vec::new();
        let mut expect = |vector| {
            loop {
                let (called, has_cause) = heard.recv_timeout(PATIENCE).unwrap();
                match echoes.iter().position(|&it| it == called) {
                    Some(index) if !has_cause => _ = echoes.remove(index),
                    _ => break assert_eq!((called, has_cause), (vector, true), "{spec}"),
                }
            }
            echoes.push(vector);
        };
        for vector in [2, 0, 1] {
            // It is kept until there is a handler.
            write(card, SET_CAUSES, queue(vector));
            assert_eq!(listen(vector), Ok(InterruptKind::Message));
            expect(vector);
        }
        // Now a message that went astray would find a handler too.
        for vector in [1, 2, 0] {
            write(card, SET_CAUSES, queue(vector));
            expect(vector);
        }
        assert_eq!(card.enable_vectors(1), Ok(1));
        assert_eq!(listen(0), Ok(InterruptKind::Line));
    }
}
