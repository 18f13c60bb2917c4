//! Requests as futures, with and without `kthread`.

use std::{
    future::pending,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    thread,
    time::{Duration, Instant},
};

use busdma_nvme::{Error, Nvme, Options, Timer};
use busdma_sim::on_every_machine;
use futures_lite::future::{FutureExt, block_on, poll_once, zip};

use crate::{
    controller,
    faulty::{Fault, Faulty},
    machine,
};

struct Clock;

impl Timer for Clock {
    fn now(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn sleep(&self, time: Duration) {
        thread::sleep(time);
    }
}

async fn round_trip(disk: &Nvme) {
    let data = |seed: u8| Vec::from_iter((0..40 << 10).map(|i| (i % 251) as u8 ^ seed));
    let (first, second) = zip(disk.write(0, data(1)), disk.write(100, data(2))).await;
    disk.flush_async().await.unwrap();
    let reads = zip(
        disk.read(100, first.unwrap()),
        disk.read(0, second.unwrap()),
    )
    .await;
    assert!((reads.0.unwrap(), reads.1.unwrap()) == (data(2), data(1)));
    disk.shut_down().unwrap();
}

#[test]
fn futures_complete_by_a_thread_by_a_task_and_by_polling() {
    on_every_machine(|machine| {
        let device = machine.plug(controller());
        for options in [Options::new(), Options::new().polled()] {
            let disk = Nvme::attach(device.clone(), machine.kernel(), options).unwrap();
            block_on(round_trip(&disk));
            drop(disk);
            let disk = Nvme::attach_with_timer(device.clone(), &Clock, options).unwrap();
            let server = disk.queues()[0].serve(|_| pending::<()>());
            block_on(zip(server, round_trip(&disk)));
        }
    });
}

#[test]
fn a_served_future_is_left_alone_until_its_server_goes() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }
    let (machine, wakes) = (machine("direct"), Arc::new(Wakes::default()));
    let device = machine.plug(Faulty::new(Some(Fault::Silence)));
    let options = Options::new().timeout(Duration::from_millis(200));
    let disk = Nvme::attach_with_timer(device, &Clock, options).unwrap();
    let mut server = Box::pin(disk.queues()[0].serve(|_| pending::<()>()));
    assert_eq!(block_on(poll_once(&mut server)), None);
    let (mut read, waker) = (disk.read(0, vec![0_u8; 512]), Waker::from(wakes.clone()));
    let polled = read.poll(&mut Context::from_waker(&waker));
    assert!(matches!(polled, Poll::Pending) && wakes.0.load(SeqCst) == 0);
    drop(server);
    assert_eq!(wakes.0.load(SeqCst), 1);
}

#[test]
fn the_future_of_a_silent_controller_times_out() {
    let (machine, timeout) = (machine("dma32"), Duration::from_millis(20));
    let device = machine.plug(Faulty::new(Some(Fault::Silence)));
    let disk = Nvme::attach(device, machine.kernel(), Options::new().timeout(timeout)).unwrap();
    let failed = block_on(disk.read(0, vec![0_u8; 512])).unwrap_err();
    assert_eq!(failed.error, Error::TimedOut(timeout));
}

#[test]
fn dropping_a_request_does_not_wait_for_the_controller() {
    let (machine, timeout) = (machine("dma32"), Duration::from_millis(200));
    let device = machine.plug(Faulty::new(Some(Fault::Silence)));
    let options = Options::new().polled().depth(1).timeout(timeout);
    let disk = Nvme::attach_with_timer(device, &Clock, options).unwrap();
    drop(disk.read(0, vec![0_u8; 512]));
    // Had the drop waited, the controller would have failed by now, and this would be refused.
    let next = disk.read(0, vec![0_u8; 512]);
    assert!(!next.is_done());
    let failed = next.wait().unwrap_err();
    assert_eq!(failed.error, Error::TimedOut(timeout));
    assert_eq!(failed.buffer, Some(vec![0; 512]));
}

#[test]
fn a_dropped_request_runs_to_its_end_and_its_place_goes_to_the_next() {
    on_every_machine(|machine| {
        let (device, options) = (machine.plug(controller()), Options::new().depth(1));
        let disk = Nvme::attach_with_timer(device, &Clock, options).unwrap();
        drop(disk.write(0, vec![7_u8; 40 << 10]));
        drop(disk.read(0, vec![0; 512]));
        let read = disk.read(0, vec![0; 40 << 10]);
        assert_eq!(disk.flush(), Err(Error::QueueFull));
        assert!(block_on(read).unwrap() == [7; 40 << 10]);
        drop(disk.read(0, vec![0; 40 << 10]));
    });
}
