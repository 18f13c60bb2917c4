//! A file that takes its name only once it is whole.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use tempfile::{Builder, TempPath};

pub(super) struct Partial {
    pub(super) file: File,
    pub(super) target: PathBuf,
    /// Where the system allows, it has no name at all, and so goes however the process ends.
    name: Option<TempPath>,
}

/// Calls `make` with an unused name beside `target`.
fn make_beside<T>(
    target: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<(T, TempPath)> {
    let made = Builder::new()
        .prefix(".busdma-")
        .make_in(target.with_file_name(""), make);
    Ok(made?.into_parts())
}

impl Partial {
    pub(super) fn create(target: PathBuf) -> io::Result<Self> {
        let (file, name) = match nameless::create(&target.with_file_name("")) {
            Some(file) => (file, None),
            None => {
                let (file, name) = make_beside(&target, |path| File::create_new(path))?;
                (file, Some(name))
            }
        };
        Ok(Self { file, target, name })
    }

    /// Puts it in the target's place, in one step.
    pub(super) fn keep(self) -> io::Result<()> {
        // Some file systems report a failed write only now.
        self.file.sync_data()?;
        let name = match self.name {
            Some(name) => name,
            None => make_beside(&self.target, |path| nameless::link(&self.file, path))?.1,
        };
        Ok(name.persist(self.target)?)
    }
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::{fs::File, io, os::fd::AsRawFd, path::Path};

    use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat, open};

    fn path_of(file: &File) -> String {
        format!("/proc/self/fd/{}", file.as_raw_fd())
    }

    /// `None` if the file system has no such files, or there is no `/proc` to link one from.
    pub(super) fn create(folder: &Path) -> Option<File> {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = File::from(open(folder, flags, Mode::from(0o666)).ok()?);
        Path::new(&path_of(&file)).exists().then_some(file)
    }

    pub(super) fn link(file: &File, name: &Path) -> io::Result<()> {
        Ok(linkat(
            CWD,
            path_of(file),
            CWD,
            name,
            AtFlags::SYMLINK_FOLLOW,
        )?)
    }
}

#[cfg(not(target_os = "linux"))]
mod nameless {
    use std::{fs::File, io, path::Path};

    pub(super) fn create(_folder: &Path) -> Option<File> {
        None
    }

    pub(super) fn link(_file: &File, _name: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
