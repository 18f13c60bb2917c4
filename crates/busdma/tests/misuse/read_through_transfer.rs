use busdma::{FromDevice, Map};

fn read(map: Map, buffer: Vec<u8>) -> u8 {
    let transfer = map.load(buffer, FromDevice).unwrap();
    transfer[0]
}

fn main() {}
