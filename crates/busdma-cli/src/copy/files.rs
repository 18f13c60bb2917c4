//! Opening the files of a copy so that none is damaged.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};

use super::partial::Partial;
use crate::BadInput;

/// Where `path` leads, whether or not a file is there yet.
fn resolve(path: &Path) -> PathBuf {
    let mut path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    // As many links as Linux follows.
    for _ in 0..40 {
        let Ok(target) = fs::read_link(&path) else {
            break;
        };
        path.pop();
        path.push(target);
    }
    let real_folder = path.parent().and_then(|folder| folder.canonicalize().ok());
    real_folder
        .zip(path.file_name())
        .map(|(folder, name)| folder.join(name))
        .unwrap_or(path)
}

fn same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    if let (Ok(a), Ok(b)) = (a.metadata(), b.metadata()) {
        use std::os::unix::fs::MetadataExt;
        return (a.dev(), a.ino()) == (b.dev(), b.ino());
    }
    resolve(a) == resolve(b)
}

pub(super) fn is_standard_output(path: &Path) -> bool {
    same_file(path, Path::new("/dev/stdout")) && path != Path::new("/dev/null")
}

pub(super) fn require_distinct(files: &[(&str, Option<&Path>)]) -> Result<()> {
    let named: Vec<_> = files
        .iter()
        .filter_map(|&(role, path)| Some((role, path?)))
        .collect();
    for (index, (role, path)) in named.iter().enumerate() {
        for (other_role, other) in &named[..index] {
            let message = format!(
                "{role} and {other_role} are the same file, {}",
                other.display()
            );
            ensure!(!same_file(path, other), BadInput(message));
        }
    }
    Ok(())
}

/// The file, and its size unless it is a pipe or a device.
pub(super) fn open_input(path: &Path) -> Result<(File, Option<u64>)> {
    let file =
        File::open(path).with_context(|| BadInput(format!("cannot read {}", path.display())))?;
    let metadata = file.metadata()?;
    ensure!(
        !metadata.is_dir(),
        BadInput(format!("{} is a folder", path.display()))
    );
    Ok((file, metadata.is_file().then_some(metadata.len())))
}

/// A regular file's size and the time of its last change.
pub(super) fn version(file: &File) -> Result<Option<(u64, Option<SystemTime>)>> {
    let metadata = file.metadata()?;
    let version = (metadata.len(), metadata.modified().ok());
    Ok(metadata.is_file().then_some(version))
}

/// With no path, a nameless file beside OUT: the system's temporary folder may be held in memory.
pub(super) fn open_image(path: Option<&Path>, output: &Output) -> Result<File> {
    let Some(path) = path else {
        let folder = match output {
            Output::Replace(partial) => partial.target.with_file_name(""),
            Output::Stream(_) => std::env::temp_dir(),
        };
        return tempfile::tempfile_in(folder).context("cannot create a temporary disk image");
    };
    let opened = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path);
    let name = path.display();
    let image = opened.with_context(|| BadInput(format!("cannot open the image {name}")))?;
    // Where the file system has no locks, the comparison at the end still finds a second writer.
    #[cfg(unix)]
    {
        use rustix::{fs::FlockOperation::NonBlockingLockExclusive, io::Errno};
        let locked = rustix::fs::flock(&image, NonBlockingLockExclusive);
        ensure!(
            locked != Err(Errno::WOULDBLOCK),
            "the image {name} is in use by another process"
        );
    }
    Ok(image)
}

pub(super) enum Output {
    Replace(Partial),
    /// A pipe or a device.
    Stream(File),
}

impl Output {
    pub(super) fn create(path: &Path) -> Result<Self> {
        Self::open(path).with_context(|| BadInput(format!("cannot write {}", path.display())))
    }

    fn open(path: &Path) -> std::io::Result<Self> {
        let existing = path.metadata().ok();
        let names_a_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        if existing.is_some() || names_a_folder {
            // This also refuses a file that we may not write.
            let file = File::options().append(true).open(path)?;
            if !file.metadata()?.is_file() || is_standard_output(path) {
                return Ok(Self::Stream(file));
            }
        }
        let partial = Partial::create(resolve(path))?;
        existing.map_or(Ok(()), |it| partial.file.set_permissions(it.permissions()))?;
        Ok(Self::Replace(partial))
    }

    pub(super) fn file(&mut self) -> &mut File {
        match self {
            Self::Replace(partial) => &mut partial.file,
            Self::Stream(file) => file,
        }
    }

    pub(super) fn keep(self) -> Result<()> {
        let Self::Replace(partial) = self else {
            return Ok(());
        };
        let failure = format!("cannot write {}", partial.target.display());
        partial.keep().context(failure)
    }
}
