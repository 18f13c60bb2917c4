//! The release's C, built against today's installed library, and its case for `busdma explain`.

use std::{env, fs, path::Path, process::Command};

use anyhow::{Result, ensure};

use super::blocks;
use crate::shell;

/// The header that `docs/c.md` leaves to its reader.
const MY_MBUF: &str = "struct mbuf { struct mbuf *m_next; char *m_data; int m_len; struct { int len; } m_pkthdr; };\n";

pub(super) fn check(release: &Path) -> Result<()> {
    let prefix = release.join("installed");
    let mut xtask = Command::new(env::current_exe()?);
    shell::output(xtask.args(["install-c", "--prefix"]).arg(&prefix))?;
    let busdma = shell::build_command()?;
    for (page, language, file) in [
        ("crates/busdma-capi/README.md", "c", "hello.c"),
        ("docs/c.md", "c", "layouts.c"),
        ("docs/kit.md", "c", "kit.c"),
        ("docs/command.md", "json", "case.json"),
    ] {
        let code = blocks(&release.join(page), language)?.concat();
        fs::write(release.join(file), code)?;
    }
    fs::write(release.join("my_mbuf.h"), MY_MBUF)?;

    let sh = |script: &str| {
        shell::output(
            Command::new("sh")
                .current_dir(release)
                .env("PKG_CONFIG_PATH", prefix.join("lib/pkgconfig"))
                .env("LD_LIBRARY_PATH", prefix.join("lib"))
                .args(["-c", script])
                .arg(&busdma),
        )
    };
    sh("cc -Werror hello.c $(pkg-config --cflags --libs busdma) -o hello")?;
    let printed = sh("./hello")?;
    ensure!(printed == "hello\n", "hello.c prints {printed:?}");
    sh(r#""$0" check -- ./hello >&2"#)?;
    sh("cc -Werror -c layouts.c $(pkg-config --cflags busdma)")?;
    // It cannot run without the reader's own disk driver.
    sh("cc -Werror kit.c $(pkg-config --cflags --libs busdma-freebsd) -o kit")?;
    sh("make --silent -C examples/e1000 e1000")?;
    sh(r#""$0" check --machine dma32 -- examples/e1000/e1000 -n 20 e1000 >&2"#)?;
    sh(r#""$0" explain case.json"#)?;
    println!("ok the_released_c_passes");
    Ok(())
}
