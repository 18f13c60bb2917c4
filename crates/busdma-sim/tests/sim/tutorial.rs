use busdma::{BusAddr, Direction, Map, Tag, ToDevice, raw::RawMap};
use busdma_device::{Device, Registers, Width};
use busdma_sim::{DeviceModel, Dma, Kind, Machine, on_every_machine};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Default)]
struct Adder {
    address: u64,
    sum: u64,
}

impl DeviceModel for Adder {
    fn size(&self) -> usize {
        24
    }

    fn read(&mut self, _offset: usize, _width: Width) -> u64 {
        std::mem::take(&mut self.sum)
    }

    fn write(&mut self, offset: usize, _width: Width, value: u64, dma: &Dma) {
        if offset == 0 {
            self.address = value;
            return;
        }
        let mut bytes = vec![0; value as usize];
        if dma.read(BusAddr(self.address), &mut bytes).is_ok() {
            self.sum += bytes.into_iter().map(u64::from).sum::<u64>();
        }
    }
}

fn tag(device: &dyn Device) -> Result<Tag> {
    Ok(Tag::builder(device.dma_tag()).address_bits(32).max_size(64 << 10).build()?)
}

/// The segments must be loaded for the device to read.
unsafe fn add_up(registers: &dyn Registers, segments: &[busdma::Segment]) -> u64 {
    for segment in segments {
        // SAFETY: the segments are loaded, as required, and the device is done when the write returns.
        unsafe {
            registers.write64(0, segment.addr.0);
            registers.write64(8, segment.len as u64);
        }
    }
    registers.read64(16)
}

fn sum(device: &dyn Device, bytes: Vec<u8>) -> Result<u64> {
    let registers = device.registers(0)?;
    let transfer = Map::new(&tag(device)?)?.load(bytes, ToDevice).map_err(|it| it.error)?;
    // SAFETY: the transfer keeps the segments loaded.
    let sum = unsafe { add_up(&*registers, transfer.segments()) };
    transfer.finish();
    Ok(sum)
}

#[test]
fn it_adds_up() {
    on_every_machine(|machine| {
        let device = machine.plug(Adder::default());
        assert_eq!(sum(&*device, vec![2; 10_000]).unwrap(), 20_000);
    });
}

fn careless_sum(device: &dyn Device, bytes: &[u8]) -> Result<u64> {
    let (registers, map) = (device.registers(0)?, RawMap::new(&tag(device)?)?);
    // SAFETY: one thread uses the map, and `bytes` outlives the mapping.
    unsafe {
        let segments = map.load(bytes, Direction::ToDevice)?;
        // `map.sync(SyncOps::PREWRITE)?` belongs here.
        let sum = add_up(&*registers, segments);
        map.unload();
        Ok(sum)
    }
}

#[test]
fn the_checker_names_the_missing_sync() {
    let machine = Machine::from_env();
    let device = machine.plug(Adder::default());
    assert_ne!(careless_sum(&*device, &[2; 100]).unwrap(), 200);

    let findings = machine.take_findings();
    println!("{}", findings[0]);
    assert_eq!(findings[0].kind, Kind::MissingPrewrite);
}
