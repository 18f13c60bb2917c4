use busdma::{Map, ToDevice};

fn free_the_buffer(map: Map, buffer: Vec<u8>) {
    let transfer = map.load(buffer, ToDevice).unwrap();
    drop(buffer);
    transfer.finish();
}

fn lend_a_stack_buffer(map: Map) {
    let buffer = [0_u8; 64];
    std::mem::forget(map.load(&buffer, ToDevice));
}

fn use_the_segments_afterwards(map: Map, buffer: Vec<u8>) -> usize {
    let transfer = map.load(buffer, ToDevice).unwrap();
    let segments = transfer.segments();
    transfer.finish();
    segments.len()
}

fn main() {}
