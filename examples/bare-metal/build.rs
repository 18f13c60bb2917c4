//! Links the kernel where QEMU loads it.

fn main() {
    // The first 2 MiB of RAM hold the device tree, or the firmware.
    let address = match std::env::var("CARGO_CFG_TARGET_ARCH").as_deref() {
        Ok("riscv64") => "0x80200000",
        _ => "0x40200000",
    };
    println!("cargo::rustc-link-arg=--defsym=load_address={address}");
    println!(
        "cargo::rustc-link-arg=-T{}/link.ld",
        env!("CARGO_MANIFEST_DIR")
    );
    println!("cargo::rerun-if-changed=link.ld");
}
