//! Names, links and listings.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, RenameFlags, linkat, renameat_with};
use rustix::io::Errno;

use super::{assert_fails, like_ext4, run_in, script_like_ext4};

/// Enough that a listing takes many calls.
const LISTED_FILES: usize = 600;

fn long_name(index: usize) -> String {
    format!("{index:0200}")
}

fn fill(directory: &Path) {
    (0..LISTED_FILES).for_each(|index| drop(File::create(directory.join(long_name(index))).unwrap()));
}

fn listing(directory: &Path) -> impl Iterator<Item = String> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap())
}

#[test]
fn names_are_any_bytes() {
    like_ext4(|_, directory| {
        let single = (1..=255).filter(|byte| !b"./".contains(byte)).map(|byte| vec![byte]);
        let odd = ["...", "\u{e9}", "e\u{301}", "'; DROP TABLE entry; --", "1", "01", "1.0"].map(Vec::from);
        let names = BTreeSet::from_iter(single.chain(odd).chain([vec![0xff; 255]]));
        for name in names.iter().map(|name| OsStr::from_bytes(name)) {
            std::os::unix::fs::symlink(name, directory.join(name)).unwrap();
        }
        let listed = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_encoded_bytes());
        assert_eq!(BTreeSet::from_iter(listed), names);
    });
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    like_ext4(|scratch, directory| {
        run_in(scratch, directory, "mkdir -p left/folder/inner right; echo a > left/a; echo b > right/b");
        let rename = |from, to, flags| renameat_with(CWD, directory.join(from), CWD, directory.join(to), flags);
        assert_fails(rename("left/a", "right/b", RenameFlags::NOREPLACE), Errno::EXIST);
        rename("left/a", "right/a", RenameFlags::NOREPLACE).unwrap();
        assert_fails(rename("right/a", "absent", RenameFlags::EXCHANGE), Errno::NOENT);
        assert_fails(rename("left", "left/folder/inner", RenameFlags::EXCHANGE), Errno::INVAL);
        rename("right/a", "right/b", RenameFlags::EXCHANGE).unwrap();
        rename("left/folder", "right/b", RenameFlags::EXCHANGE).unwrap();
        let script = "is $'b\\na' cat right/a left/folder
            is $'2\\n3' stat -c %h left right
            is right/b/inner find right -mindepth 2 -type d";
        run_in(scratch, directory, script)
    });
}

#[test]
fn link_counts_follow_every_change() {
    script_like_ext4(
        "mkdir -p a/{one,two,three} b/empty; echo text > file; ln file a/second; ln file b/third
        is $'3\\n5\\n3' stat -c %h file a b
        mv -T a/one b/empty; rmdir a/two; mv a/three a/renamed; touch other; mv other b/third
        is $'2\\n3\\n3' stat -c %h file a b",
    );
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    like_ext4(|scratch, directory| {
        run_in(scratch, directory, "setfacl -d -m u:1:rw .");
        let mut file = File::options().write(true).mode(0o660).custom_flags(libc::O_TMPFILE).open(directory).unwrap();
        file.write_all(b"whole").unwrap();
        assert_eq!((listing(directory).count(), file.metadata().unwrap().nlink()), (0, 0));
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(CWD, source, CWD, directory.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 1);
        drop(file);
        run_in(scratch, directory, "is whole as 1:1 cat named")
    });
}

#[test]
fn a_listing_has_each_lasting_name_once_whatever_else_changes() {
    like_ext4(|_, directory| {
        fill(directory);
        let path = |index| directory.join(long_name(index));
        let mut seen = Vec::new();
        for (step, name) in listing(directory).enumerate() {
            seen.push(name);
            if step < LISTED_FILES / 3 {
                // A third of the files are removed, and a third replaced as an editor does it.
                let index = step * 7 % (LISTED_FILES / 3) * 3;
                fs::remove_file(path(index)).unwrap();
                File::create(directory.join("new")).unwrap();
                fs::rename(directory.join("new"), path(index + 1)).unwrap();
            }
        }
        let lasting = Vec::from_iter((0..LISTED_FILES).filter(|index| index % 3 > 0).map(long_name));
        seen.retain(|name| lasting.contains(name));
        seen.sort();
        assert!(seen == lasting);
        assert!(BTreeSet::from_iter(listing(directory)) == BTreeSet::from_iter(lasting));
    });
}

#[test]
fn a_loop_that_renames_or_removes_what_it_lists_comes_to_an_end() {
    like_ext4(|_, directory| {
        fill(directory);
        let rename_and_back = |name: &String| {
            fs::rename(directory.join(name), directory.join("aside")).unwrap();
            fs::rename(directory.join("aside"), directory.join(name)).unwrap();
        };
        assert_eq!(listing(directory).take(2 * LISTED_FILES).inspect(rename_and_back).count(), LISTED_FILES);
        listing(directory).for_each(|name| fs::remove_file(directory.join(name)).unwrap());
        assert_eq!(listing(directory).count(), 0);
    });
}
