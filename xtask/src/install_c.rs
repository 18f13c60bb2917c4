//! Building the C libraries, and installing them with their headers.

use std::{
    env,
    ffi::OsStr,
    fs,
    os::unix::fs::symlink,
    path::{self, Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use clap::Args;

use crate::{install_kit, shell};

/// It changes only if a program built against an older library would no longer run.
const SONAME: &str = "libbusdma.so.2";
const SYSTEM_LIBRARIES: &str = "-lpthread -ldl -lm";
const EXPORTS: &str = "BUSDMA_1 { global: busdma_*; local: *; };\n";

#[derive(Args)]
pub(crate) struct Options {
    /// Where to put `include` and `lib`
    #[arg(long)]
    prefix: PathBuf,
    /// Install only the freestanding library, for this Rust target. Name its tools in LD, OBJCOPY and AR
    #[arg(long)]
    target: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let prefix = path::absolute(&options.prefix)?;
    match options.target.as_deref() {
        None => install(&prefix).and_then(|()| install_kit::install(&prefix))?,
        target => install_freestanding(&prefix, target)?,
    }
    println!("installed in {}", prefix.display());
    Ok(())
}

/// Installs the libraries for this machine. `prefix` is absolute.
pub(crate) fn install(prefix: &Path) -> Result<()> {
    install_freestanding(prefix, None)?;
    let lib = prefix.join("lib");
    let object = build(&[], "release", None)?;
    archive(&[&object], &lib.join("libbusdma.a"))?;
    let exports = object.with_extension("map");
    fs::write(&exports, EXPORTS)?;
    shell::run(
        tool("CC", "cc")
            .args([
                "-shared",
                "-Wl,--gc-sections,--strip-debug,-z,defs,-z,nodelete",
            ])
            .arg(format!("-Wl,-soname,{SONAME}"))
            .args(["-Xlinker", "--version-script", "-Xlinker"])
            .args([&exports, &object])
            .args(SYSTEM_LIBRARIES.split(' '))
            .arg("-o")
            .arg(lib.join(SONAME)),
    )?;
    let link = lib.join("libbusdma.so");
    _ = fs::remove_file(&link);
    symlink(SONAME, link)?;
    // Valgrind before 3.20 cannot read the DWARF 5 that clang's -g writes.
    describe(prefix, "busdma", " -gdwarf-4", SYSTEM_LIBRARIES)?;
    install_instrumented(prefix, &object.with_file_name("busdma-hooks.o"))
}

fn install_instrumented(prefix: &Path, object: &Path) -> Result<()> {
    let folder = shell::root().join("crates/busdma-capi/instrumented");
    let mut compiler = tool("CC", "cc");
    compiler
        .args(["-O2", "-fPIC", "-c", "-I"])
        .arg(prefix.join("include"));
    shell::run(compiler.arg(folder.join("hooks.c")).arg("-o").arg(object))?;
    archive(&[object], &prefix.join("lib/libbusdma-instrumented.a"))?;
    let fields = "Description: Shows the checker a program's own reads and writes\n";
    let flags = fs::read_to_string(folder.join("flags"))?;
    write_package(prefix, "busdma-instrumented", &format!("{fields}{flags}"))
}

/// Installs the headers and the library for kernels. `prefix` is absolute.
pub(crate) fn install_freestanding(prefix: &Path, target: Option<&str>) -> Result<()> {
    let lib = prefix.join("lib");
    let folder = lib.join("pkgconfig");
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    copy_tree(
        &shell::root().join("crates/busdma-capi/include"),
        &prefix.join("include"),
    )?;
    let object = build(&["--no-default-features"], "freestanding", target)?;
    archive(&[&object], &lib.join("libbusdma-freestanding.a"))?;
    describe(prefix, "busdma-freestanding", " -ffreestanding", "")
}

pub(crate) fn tool(variable: &str, default: &str) -> Command {
    Command::new(env::var_os(variable).unwrap_or_else(|| default.into()))
}

/// Returns one object whose only global symbols are ours, so that it cannot clash with a kernel's
/// `memcpy` or with another Rust library.
fn build(features: &[&str], profile: &str, target: Option<&str>) -> Result<PathBuf> {
    shell::run(
        shell::cargo()
            .args([
                "rustc",
                "--quiet",
                "--package",
                "busdma-capi",
                "--crate-type",
                "staticlib",
            ])
            .args(["--profile", profile])
            .args(features)
            .args(target.iter().flat_map(|target| ["--target", target])),
    )?;
    let folder = shell::target_dir()
        .join(target.unwrap_or_default())
        .join(profile);
    let (library, object) = (folder.join("libbusdma_capi.a"), folder.join("busdma.o"));
    let symbols = shell::output(
        Command::new("readelf")
            .args(["--syms", "--wide"])
            .arg(&library),
    )?;
    let ours = symbols
        .lines()
        .filter_map(|line| line.split(' ').next_back());
    let ours = ours.filter(|name| name.starts_with("busdma_") && !name.contains(['.', '-']));
    shell::run(
        tool("LD", "ld")
            .args(["--relocatable", "--gc-sections", "--force-group-allocation"])
            .args(ours.map(|name| format!("--undefined={name}")))
            .arg(&library)
            .arg("-o")
            .arg(&object),
    )?;
    shell::run(
        tool("OBJCOPY", "objcopy")
            .args([
                "--wildcard",
                "--keep-global-symbol=busdma_*",
                "--strip-debug",
            ])
            // Nothing calls these any more, but glibc warns of them in a static link.
            .args(["getaddrinfo", "getpwuid_r"].map(|it| format!("--strip-unneeded-symbol={it}")))
            .args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd"])
            .arg(&object),
    )?;
    Ok(object)
}

fn archive(objects: &[impl AsRef<OsStr>], library: &Path) -> Result<()> {
    _ = fs::remove_file(library);
    shell::run(tool("AR", "ar").arg("crsD").arg(library).args(objects))
}

pub(crate) fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to).with_context(|| format!("cannot create {}", to.display()))?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let to = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &to)?;
        } else {
            fs::copy(entry.path(), &to)
                .with_context(|| format!("cannot write {}", to.display()))?;
        }
    }
    Ok(())
}

fn describe(prefix: &Path, name: &str, flags: &str, private_libraries: &str) -> Result<()> {
    let fields = format!(
        "Description: FreeBSD's bus_dma(9), kthread(9) and kproc(9)\n\
         Cflags: -I${{prefix}}/include{flags}\n\
         Libs: -L${{prefix}}/lib -l{name}\n\
         Libs.private: {private_libraries}\n"
    );
    write_package(prefix, name, &fields)
}

/// Writes a pkg-config file.
fn write_package(prefix: &Path, name: &str, fields: &str) -> Result<()> {
    let text = format!(
        "prefix={}\n\nName: {name}\nVersion: {}\n{fields}",
        prefix.display().to_string().replace(' ', "\\ "),
        env!("CARGO_PKG_VERSION"),
    );
    Ok(fs::write(
        prefix.join(format!("lib/pkgconfig/{name}.pc")),
        text,
    )?)
}
