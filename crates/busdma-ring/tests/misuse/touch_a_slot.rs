use busdma_ring::{ReceiveRing, TransmitRing};

fn return_the_bytes(ring: &mut ReceiveRing<Vec<u8>>) -> u8 {
    ring.recycle(1, |bytes| bytes)[0]
}

fn smuggle_the_bytes_out(ring: &mut ReceiveRing<Vec<u8>>) -> u8 {
    let mut kept: &[u8] = &[];
    ring.recycle(1, |bytes| kept = bytes);
    kept[0]
}

fn keep_a_buffer_that_was_swapped_in(ring: &mut ReceiveRing<Vec<u8>>, fresh: Vec<u8>) -> u8 {
    let first = &fresh[0];
    _ = ring.swap(1, fresh);
    *first
}

fn change_a_packet_that_was_posted(ring: &mut TransmitRing<Vec<u8>>, mut packet: Vec<u8>) {
    let first = &mut packet[0];
    _ = ring.post(packet);
    *first = 1;
}

fn main() {}
