//! Whole frames, in several segments, with no stack.

use std::{sync::Arc, time::Duration};

use busdma_e1000::E1000;
use kthread::Kernel;

use crate::Result;

/// Enough to go round both rings several times.
pub(crate) const COUNT: usize = 200;
const EXPERIMENTAL_TYPE: [u8; 2] = [0x88, 0xb5];

/// Nothing but an interrupt ends a wait here, so one that is lost is an error.
pub(crate) fn pass(from: &mut E1000, to: &mut E1000, kernel: &Kernel) -> Result<()> {
    let (target, source) = (to.ethernet_address(), from.ethernet_address());
    let header = [&target[..], &source, &EXPERIMENTAL_TYPE].concat();
    for number in 0..COUNT {
        let len = 1500 - number * 7;
        let payload: Arc<[u8]> = (number..number + len).map(|it| it as u8).collect();
        let mut head = from.packet().ok_or("the sender has no packet")?;
        head.truncate(header.len());
        head.copy_from_slice(&header);
        from.send(head, Some(payload.clone()))?;

        let frame = loop {
            to.interrupt().sleep(kernel, Duration::from_secs(60))?;
            if let Some(frame) = to.take_frame() {
                break frame;
            }
        };
        if frame.split_at_checked(header.len()) != Some((&header, &payload)) {
            return Err(format!("frame {number} has changed").into());
        }
    }
    Ok(())
}
