//! Several I/O queues.

use std::{
    sync::mpsc::{self, Receiver, Sender},
    thread,
    time::{Duration, Instant},
};

use busdma::{
    Buffer, BufferMut,
    source::{Fragment, Source},
};
use busdma_nvme::{Error, Nvme, Options, Pending};
use busdma_sim::{Machine, Spec};

use crate::{
    controller,
    faulty::{Fault, Faulty, SHUTDOWN_NOTICE},
    machine,
};

/// `wait` would take the completion itself. This leaves that to the queue's interrupt.
fn by_interrupt<B: BufferMut>(pending: Pending<'_, B>) -> B {
    let start = Instant::now();
    while !pending.is_done() {
        assert!(start.elapsed().as_secs() < 60, "no interrupt came");
        thread::sleep(Duration::from_micros(50));
    }
    pending.wait().unwrap()
}

#[test]
fn each_queue_moves_its_own_threads_data_by_its_own_interrupt() {
    for spec in Spec::all() {
        let machine = Machine::new(spec);
        let options = Options::new().queues(3).depth(2);
        let disk = Nvme::attach(machine.plug(controller()), machine.kernel(), options).unwrap();
        assert_eq!(disk.queues().len(), 3);
        thread::scope(|scope| {
            for (id, queue) in (0_u8..).zip(disk.queues()) {
                scope.spawn(move || {
                    for round in 0..8 {
                        let (block, data) = (u64::from(id) * 64, vec![id << 4 | round; 20 << 10]);
                        let sent = by_interrupt(queue.write(block, data));
                        assert!(by_interrupt(queue.read(block, vec![0; sent.len()])) == sent);
                    }
                });
            }
        });
    }
}

#[test]
fn there_are_as_many_queues_as_the_controller_allows_and_all_are_deleted() {
    for (options, expected) in [
        (Options::new().queues(0), 1),
        (Options::new().queues(9), 4),
        (Options::new().queues(u16::MAX).polled(), 4),
    ] {
        let (machine, model) = (machine("direct"), Faulty::new(None));
        let (told, device) = (model.told.clone(), machine.plug(model));
        let disk = Nvme::attach(device, machine.kernel(), options).unwrap();
        assert_eq!(disk.queues().len(), expected);
        let last = disk.queues().last().unwrap();
        last.write(0, vec![1_u8; 512]).wait().unwrap();
        disk.shut_down().unwrap();
        let end = [
            vec![0x00; expected],
            vec![0x04; expected],
            vec![SHUTDOWN_NOTICE],
        ];
        assert!(told.lock().unwrap().ends_with(&end.concat()));
        assert_eq!(last.flush(), Err(Error::ShutDown));
    }
}

/// A block that can stop the thread that loads it, which holds its queue's lock.
struct Gated {
    bytes: Vec<u8>,
    walks: usize,
    gate: Option<(Sender<()>, Receiver<()>)>,
}

impl Source for Gated {
    fn fragments(&mut self) -> impl Iterator<Item = Fragment> {
        self.walks += 1;
        // The first walk only measures it.
        if let Some((entered, leave)) = self.gate.take_if(|_| self.walks == 2) {
            entered.send(()).unwrap();
            (leave.recv_timeout(Duration::from_secs(60))).expect("the other queue goes on");
        }
        self.bytes.fragments()
    }
}

// SAFETY: it is its vector.
unsafe impl Buffer for Gated {}
// SAFETY: as above.
unsafe impl BufferMut for Gated {}

#[test]
fn a_queue_works_while_anothers_lock_is_held() {
    let (machine, options) = (machine("direct"), Options::new().queues(2));
    let disk = Nvme::attach(machine.plug(controller()), machine.kernel(), options).unwrap();
    let block = |gate| Gated {
        bytes: vec![5; 512],
        walks: 0,
        gate,
    };
    let ((entered, has_entered), (release, leave)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(|| disk.write(0, block(Some((entered, leave)))).wait().unwrap());
        has_entered.recv().unwrap();
        by_interrupt(disk.queues()[1].write(1, block(None)));
        release.send(()).unwrap();
    });
}

#[test]
fn a_failure_seen_on_one_queue_ends_the_requests_of_all() {
    let (machine, options) = (machine("dma32"), Options::new().queues(2));
    let device = machine.plug(Faulty::new(Some(Fault::Posts(&[1 << 16 | 0xff]))));
    let disk = Nvme::attach(device, machine.kernel(), options).unwrap();
    let [first, second] = disk.queues() else {
        panic!("{:?}", disk.queues());
    };
    let stranger = Error::Controller("completed a command that is not in flight");
    let unanswered = second.read(0, vec![0_u8; 512]);
    assert!(!unanswered.is_done());
    assert_eq!(first.flush(), Err(stranger.clone()));
    assert!(unanswered.is_done());
    let failed = unanswered.wait().unwrap_err();
    assert_eq!((&failed.error, failed.buffer.is_some()), (&stranger, true));
    assert_eq!(second.flush(), Err(stranger.clone()));
    assert_eq!(disk.shut_down(), Err(stranger));
}

/// Each write needs all the bounce space, and nobody else attends to the queue that has it.
#[test]
fn a_waiter_frees_the_bounce_space_that_another_queue_holds() {
    for options in [Options::new().polled(), Options::new()] {
        let machine = machine("dma32,bounce-pages=2");
        let device = machine.plug(controller());
        let disk = Nvme::attach(device, machine.kernel(), options.queues(2)).unwrap();
        let write = |queue: usize| disk.queues()[queue].write(0, vec![7_u8; 32 << 10]);
        disk.queues()[1].batch(|| {
            let holder = write(1);
            write(0).wait().unwrap();
            holder.wait().unwrap();
        });
        let unfinished = [write(1), write(0)];
        disk.shut_down().unwrap();
        assert_eq!(unfinished.map(|it| it.wait().is_ok()), [true; 2]);
        assert!(machine.counters().deferred_loads >= 1);
    }
}
