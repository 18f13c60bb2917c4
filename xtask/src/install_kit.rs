//! Building and installing the kit for FreeBSD's drivers, on top of an installed library.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::{
    install_c::{self, copy_tree, tool},
    shell,
};

const NAME: &str = "busdma-freebsd";
/// What FreeBSD's kernel is built with, and its drivers rely on. An undeclared function would
/// otherwise link to the C library's of the same name.
const FLAGS: &str = "-D_KERNEL -DINVARIANTS -D_DEFAULT_SOURCE -fno-strict-aliasing -fwrapv \
    -Wno-pointer-sign -Werror=implicit-function-declaration";

/// `prefix` is absolute.
pub(crate) fn install(prefix: &Path) -> Result<()> {
    let kit = shell::root().join("crates/busdma-capi/kit");
    let include = prefix.join("include").join(NAME);
    copy_tree(&kit.join("include"), &include)?;
    write_aliases(&fs::read_to_string(kit.join("aliases"))?, &include)?;

    let objects = tempfile::tempdir()?;
    shell::run(
        tool("CC", "cc")
            .current_dir(objects.path())
            .args(["-c", "-std=c11", "-O1", "-g", "-fPIC"])
            .args(FLAGS.split_whitespace())
            .arg(format!("-ffile-prefix-map={}={NAME}", kit.display()))
            .arg(format!("-ffile-prefix-map={}=.", objects.path().display()))
            .args(["-I".as_ref(), include.as_os_str()])
            .args(["-I".as_ref(), prefix.join("include").as_os_str()])
            .args(files_in(&kit.join("src"), "c")?)
            .args(files_in(&kit.join("src/ether_test"), "c")?),
    )?;
    // A program takes only the members that it needs, so one with a `main` does not get the test's.
    let library = prefix.join(format!("lib/lib{NAME}.a"));
    install_c::archive(&files_in(objects.path(), "o")?, &library)?;

    let fields = format!(
        "Description: The rest of FreeBSD's kernel, as far as a driver under test needs it\n\
         Requires: busdma\n\
         Cflags: -I${{prefix}}/include/{NAME} {FLAGS}\n\
         Libs: -L${{prefix}}/lib -Wl,-rpath,${{prefix}}/lib -l{NAME} -lpthread\n"
    );
    install_c::write_package(prefix, NAME, &fields)
}

fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| entry.map(|entry| entry.path()));
    let mut paths = paths.collect::<Result<Vec<_>, _>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it == extension));
    paths.sort();
    Ok(paths)
}

/// `list` explains its own format.
fn write_aliases(list: &str, include: &Path) -> Result<()> {
    for line in list.lines().filter(|line| !line.starts_with('#')) {
        let mut words = line.split_whitespace();
        if let Some(name) = words.next() {
            write_alias(&include.join(name), words.next())?;
        }
    }
    for generated in files_in(include, "h")? {
        let name = generated.file_name().unwrap_or_default();
        write_alias(&include.join("rtems/bsd/local").join(name), name.to_str())?;
    }
    Ok(())
}

fn write_alias(path: &Path, target: Option<&str>) -> Result<()> {
    let text = match target {
        Some(target) => format!("#include <{target}>\n"),
        None => "/* The kit has nothing for this header. */\n".into(),
    };
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(path, text))
        .with_context(|| format!("cannot write {}", path.display()))
}
