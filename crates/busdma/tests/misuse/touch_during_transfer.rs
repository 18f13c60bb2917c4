use busdma::{FromDevice, Map};

fn write(map: Map, mut buffer: Vec<u8>) {
    let transfer = map.load(buffer, FromDevice).unwrap();
    buffer[0] = 1;
    transfer.finish();
}

fn keep_a_reference_across_resume(map: Map, buffer: Vec<u8>) -> u8 {
    let mapped = map.load(buffer, FromDevice).unwrap().pause();
    let first = &mapped[0];
    let _transfer = mapped.resume();
    *first
}

fn main() {}
