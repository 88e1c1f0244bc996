//! pjdfstest, and a short run of fsx. `tools/soak/programs.sh` has the long one.

use std::path::Path;
use std::process::Command;

use super::mounted_pool;
use crate::harness::Pool;

/// The suite, with `option` and its configuration file.
fn suite(pool: &Pool, name: &str, option: &str) -> Command {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let program = project.join("target/suites/bin").join(name);
    assert!(program.exists(), "there is no {name}; run tools/setup/install-suites.sh");
    let mut command = pool.scratch.command(program.to_str().unwrap());
    command.arg(option).arg(project.join(format!("tests/mount/posix/{name}.toml")));
    command
}

#[test]
fn pjdfstest_has_no_failure() {
    let pool = mounted_pool();
    let mut command = suite(&pool, "pjdfstest", "-c");
    command.arg("-p").arg(&pool.mountpoint).arg("-s").arg(pool.scratch.directory("elsewhere"));
    pool.scratch.run(&mut command).ok().says("Summary: 0 failed, 14 skipped, 384 passed");
}

#[test]
fn fsx_passes_healthy_and_with_two_disks_missing() {
    let mut pool = Pool::new(6, "--chunk-size 1M");
    for (seed, absent) in [("1", &[][..]), ("2", &[1, 4])] {
        pool.mount_with("rw", absent);
        pool.scratch.run(suite(&pool, "fsx", "-f").args(["-N", "1000", "-S", seed, "-P", ".", "mnt/file"])).ok();
        pool.sh("cp mnt/file expected").ok();
        pool.unmount();
        pool.mount_with("ro", absent);
        pool.sh("cmp expected mnt/file").ok();
        pool.unmount();
    }
}
