//! The compilers, and the library that cargo has just built.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{self, Command, Output},
};

pub(crate) fn package() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// Where this build of the tests keeps `name`.
pub(crate) fn scratch(name: &str) -> PathBuf {
    let folder = env::current_exe().unwrap().with_extension("files");
    fs::create_dir_all(&folder).unwrap();
    folder.join(name)
}

pub(crate) fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|it| it == extension))
        .collect()
}

fn compiler(variable: &str, default: &str, flags: &[&str]) -> Command {
    let mut command = Command::new(env::var_os(variable).unwrap_or_else(|| default.into()));
    command
        .args(flags)
        .args(["-Wall", "-Wextra", "-Werror", "-I"])
        .arg(package().join("include"));
    command
}

pub(crate) fn c() -> Command {
    compiler("CC", "cc", &["-std=c11"])
}

pub(crate) fn cxx() -> Command {
    compiler("CXX", "c++", &["-std=c++17"])
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Runs a command that must succeed.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> Output {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let (out, err) = (text(&output.stdout), text(&output.stderr));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{out}{err}",
        output.status
    );
    output
}

/// The hosted library. Cargo has brought one copy up to date, so none that is newer can be stale.
pub(crate) fn library() -> PathBuf {
    let mut all = files_in(env::current_exe().unwrap().parent().unwrap(), "a");
    all.retain(|path| {
        path.file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("libbusdma_capi")
    });
    let newest = all
        .into_iter()
        .max_by_key(|path| path.metadata().unwrap().modified().unwrap());
    newest.expect("cargo builds the static library beside the tests")
}

/// Builds a hosted program, with sanitizers if the library has AddressSanitizer.
pub(crate) fn link(mut compiler: Command, sources: &[PathBuf], name: &str) -> PathBuf {
    if env::var("RUSTFLAGS").is_ok_and(|flags| flags.contains("sanitizer=address")) {
        compiler.args(["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]);
    }
    // Under cargo-nextest each test is a process, and may be running a program that another builds again.
    let (program, draft) = (scratch(name), scratch(&format!("{name}.{}", process::id())));
    compiler.arg("-O1").args(sources).arg(library());
    compiler.args(["-Wl,--gc-sections,--strip-debug", "-lpthread", "-ldl"]);
    run(compiler.args(["-lm", "-o"]).arg(&draft));
    fs::rename(draft, &program).unwrap();
    program
}
