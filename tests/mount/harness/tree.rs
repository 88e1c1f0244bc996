//! Making trees of files, and comparing them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use super::KIB;

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Files from nothing to `largest` bytes on both sides of every border, with links, holes and odd names.
pub fn make_tree(root: &Path, largest: usize) {
    let folder = root.join("a folder/deeper");
    fs::create_dir_all(&folder).unwrap();
    let sizes = [0, 1, 4095, 4096, 4097, 32 * KIB + 1, 256 * KIB, 256 * KIB + 1, largest / 3, largest];
    for (seed, size) in sizes.into_iter().enumerate() {
        fs::write(root.join(format!("size-{size}")), random_bytes(seed as u64, size)).unwrap();
    }
    for index in 0..40 {
        fs::write(folder.join(format!("small-{index}")), random_bytes(100 + index as u64, index * 371)).unwrap();
    }
    let odd = root.join(OsStr::from_bytes(b"odd \xff\n'; DROP TABLE entry; --"));
    fs::write(&odd, "odd").unwrap();
    fs::set_permissions(&odd, fs::Permissions::from_mode(0o4751)).unwrap();
    std::os::unix::fs::chown(folder.join("small-1"), Some(1234), Some(5678)).unwrap();
    fs::hard_link(root.join("size-4097"), folder.join("hard link")).unwrap();
    std::os::unix::fs::symlink("../nowhere", root.join("symlink")).unwrap();
    let sparse = File::create(root.join("sparse")).unwrap();
    sparse.write_all_at(&random_bytes(99, 5000), largest as u64 / 2).unwrap();
    sparse.set_len(largest as u64).unwrap();
}

fn names(folder: &Path) -> Vec<OsString> {
    let mut names: Vec<OsString> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

/// Compares all that `cp -a` keeps, below the two roots.
pub fn assert_same_tree(expected: &Path, found: &Path) {
    assert_eq!(names(expected), names(found), "{found:?}");
    for name in names(expected) {
        let (expected, found) = (expected.join(&name), found.join(&name));
        let [want, have] = [&expected, &found].map(|path| path.symlink_metadata().unwrap());
        let facts = |of: &fs::Metadata| (of.mode(), of.uid(), of.gid(), of.nlink(), of.mtime(), of.mtime_nsec());
        assert_eq!(facts(&want), facts(&have), "{found:?}");
        if want.is_dir() {
            assert_same_tree(&expected, &found);
        } else if want.is_symlink() {
            assert_eq!(expected.read_link().unwrap(), found.read_link().unwrap());
        } else if want.is_file() {
            assert!(fs::read(&expected).unwrap() == fs::read(&found).unwrap(), "{found:?} has other contents");
        }
    }
}

/// What `du` would say, in bytes.
pub fn space_used(path: &Path) -> u64 {
    let Ok(metadata) = path.symlink_metadata() else { return 0 };
    let entries = metadata.is_dir().then(|| fs::read_dir(path).ok()).flatten().into_iter().flatten().flatten();
    metadata.blocks() * 512 + entries.map(|entry| space_used(&entry.path())).sum::<u64>()
}
