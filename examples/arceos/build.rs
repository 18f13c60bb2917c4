//! Links with ArceOS's script, into the flat image that QEMU boots.

fn main() {
    for argument in
        "-pie -znostart-stop-gc -znorelro -Tlinker.x -u_head --oformat=binary".split(' ')
    {
        println!("cargo::rustc-link-arg={argument}");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
