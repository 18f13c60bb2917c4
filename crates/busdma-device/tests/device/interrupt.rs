use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
        mpsc,
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use busdma_device::{Claimed, Device, DeviceError, Interrupt, InterruptKind};
use kthread::Kernel;

use crate::Card;

const PATIENCE: Duration = Duration::from_secs(60);

/// An interrupt, and a function that makes it come with the causes given.
fn attached() -> (Interrupt, impl Fn(u32)) {
    let (card, register) = (Arc::new(Card::default()), Arc::new(AtomicU32::new(0)));
    let (device, read) = (Claimed::new(card.clone()).unwrap(), register.clone());
    let interrupt = Interrupt::attach(&device, 0, move || read.swap(0, SeqCst)).unwrap();
    (interrupt, move |causes| {
        register.store(causes, SeqCst);
        assert_eq!(card.interrupt(), Some(causes != 0));
    })
}

#[derive(Default)]
struct Wakes(AtomicU32);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn a_task_is_woken_once_with_all_the_causes_and_not_for_another_device() {
    let ((mut interrupt, raise), wakes) = (attached(), Arc::new(Wakes::default()));
    let waker = Waker::from(wakes.clone());
    let context = &mut Context::from_waker(&waker);
    assert_eq!(pin!(interrupt.wait()).poll(context), Poll::Pending);
    raise(0);
    assert_eq!(wakes.0.load(SeqCst), 0);
    raise(1);
    raise(4);
    assert_eq!(wakes.0.load(SeqCst), 1);
    assert_eq!(pin!(interrupt.wait()).poll(context), Poll::Ready(5));
    assert_eq!(interrupt.poll(context), Poll::Pending);
}

#[test]
fn a_sleep_ends_at_an_earlier_interrupt_at_the_waker_or_at_its_time_out() {
    let ((mut interrupt, raise), kernel) = (attached(), Kernel::new());
    raise(2);
    assert_eq!(interrupt.sleep(&kernel, Duration::ZERO), Ok(2));
    interrupt.waker().wake();
    assert_eq!(interrupt.sleep(&kernel, Duration::ZERO), Ok(0));
    let silence = interrupt.sleep(&kernel, Duration::from_millis(1));
    assert_eq!(silence, Err(kthread::Error::TimedOut));
}

#[test]
fn a_kernel_thread_misses_no_interrupt_and_can_be_stopped() {
    let ((mut interrupt, raise), kernel) = (attached(), Kernel::new());
    let (report, reports) = mpsc::channel();
    let thread = kernel.clone().spawn("test", move |me| {
        while me.keep_running() {
            report.send(interrupt.sleep(&kernel, None)).unwrap();
        }
    });
    for causes in 1..1000 {
        raise(causes);
        assert_eq!(reports.recv_timeout(PATIENCE), Ok(Ok(causes)));
    }
    let thread = thread.unwrap();
    thread.request_stop().unwrap();
    thread.join().unwrap();
}

#[test]
fn an_interrupt_keeps_the_claim_until_it_has_detached() {
    let card = Arc::new(Card::default());
    let interrupt = Interrupt::attach(&Claimed::new(card.clone()).unwrap(), 0, || 1).unwrap();
    assert_eq!(interrupt.kind(), InterruptKind::Line);
    assert_eq!(Claimed::new(card.clone()).unwrap_err(), DeviceError::Busy);
    drop(interrupt);
    assert_eq!(card.interrupt(), None);
    Claimed::new(card).unwrap();
}

#[test]
fn a_device_that_knows_nothing_of_vectors_has_one() {
    let card = Arc::new(Card::default());
    let device = Claimed::new(card.clone()).unwrap();
    assert_eq!(card.enable_vectors(4), Ok(1));
    let _first = Interrupt::attach(&device, 0, || 1).unwrap();
    let second = Interrupt::attach(&device, 1, || 1);
    assert_eq!(second.unwrap_err(), DeviceError::NoVector(1));
    card.detach_vector(1);
    assert_eq!(card.interrupt(), Some(true));
}
