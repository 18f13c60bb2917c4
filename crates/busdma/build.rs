//! Names the Arm CPUs that have no `dsb` instruction, which stable Rust's own `cfg`s cannot.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(arm_without_barrier, arm_with_cp15_barrier)");
    let target = std::env::var("TARGET").unwrap_or_default();
    match target.split('-').next().unwrap_or_default() {
        "arm" | "armeb" | "armv6" | "armv6k" if target != "arm-linux-androideabi" => {
            println!("cargo::rustc-cfg=arm_with_cp15_barrier");
        }
        "arm" | "armv4t" | "armv5te" | "thumbv4t" | "thumbv5te" | "thumbv6" => {
            println!("cargo::rustc-cfg=arm_without_barrier");
        }
        _ => {}
    }
}
