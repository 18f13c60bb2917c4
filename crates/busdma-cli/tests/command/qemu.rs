#![cfg(target_os = "linux")]

use std::{fs, io::Write, process::Stdio, thread, time::Duration};

use crate::{
    copy::{assert_shuts_down_on, folder_with_input},
    *,
};

#[test]
#[ignore = "needs QEMU"]
fn the_bytes_reach_qemus_image_and_come_back() {
    for machine in [
        "direct",
        "dma32",
        "isa",
        "offset",
        "noncoherent",
        "iommu",
        "encrypted",
        "dma32,bounce-pages=4",
    ] {
        let (folder, data) = folder_with_input(700_001);
        let mut command = busdma(
            folder.path(),
            &format!("copy in out --device qemu --json --machine {machine}"),
        );
        let (status, out, err) = run(command.args(["--image", "a disk,1"]));
        assert!(
            status == 0 && json(&out)["findings"] == 0,
            "{machine}: {err}"
        );
        assert!(fs::read(folder.path().join("out")).unwrap() == data);
        assert!(
            fs::read(folder.path().join("a disk,1"))
                .unwrap()
                .starts_with(&data)
        );
    }
    let (folder, _) = folder_with_input(0);
    assert_eq!(
        run(&mut busdma(folder.path(), "copy in out --device qemu")).0,
        0
    );
}

#[test]
#[ignore = "needs QEMU"]
fn qemu_does_not_outlive_a_killed_parent() {
    let (folder, _) = folder_with_input(4 << 20);
    let mut command = busdma(
        folder.path(),
        "copy /dev/stdin out --device qemu --image in",
    );
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    child
        .stdin
        .as_ref()
        .unwrap()
        .write_all(&vec![1; 1 << 20])
        .unwrap();
    let tasks = fs::read_dir(format!("/proc/{}/task", child.id())).unwrap();
    let qemu: String = tasks
        .map(|task| fs::read_to_string(task.unwrap().path().join("children")).unwrap())
        .collect();
    let runs = || fs::read_link(format!("/proc/{}/exe", qemu.trim())).is_ok();
    assert!(runs());
    child.kill().unwrap();
    child.wait().unwrap();
    assert!((0..2000).any(|_| (thread::sleep(Duration::from_millis(10)), !runs()).1));
}

#[test]
#[ignore = "needs QEMU"]
fn ctrl_c_leaves_qemu_running_until_its_controller_is_shut_down() {
    assert_shuts_down_on("INT", "--device qemu");
}

#[test]
fn a_missing_qemu_names_its_package() {
    let (folder, _) = folder_with_input(1);
    let (status, _, err) =
        run(busdma(folder.path(), "copy in out --device qemu").env("BUSDMA_QEMU", "./absent"));
    assert!(
        status == 1 && err.contains("qemu-system-x86 package"),
        "{err}"
    );
}
