//! Catalogs whose pages are all there, and whose tables disagree.

use std::path::Path;

use crate::base::error::Result;
use crate::catalog::{Catalog, PACKS};
use crate::code::{Family, Spec};
use crate::disk::{Directory, Settings};
use crate::fs::{Entry, Fs, Ino, Inode, NewInode, ROOT, Visit, Writer};
use crate::store::Blueprint;

const OUTER: Ino = 2;
const INNER: Ino = 3;
const INLINE: Ino = 4;
const PACKED: Ino = 5;
const LARGE: Ino = 6;

fn specimen(folder: &Path) -> Result<Fs> {
    let paths = ["0", "1", "2"].map(|name| folder.join(name));
    paths.iter().for_each(|path| std::fs::create_dir(path).unwrap());
    let spec = Spec::new(Family::Diagonal, 2, 1, None).unwrap();
    let blueprint = Blueprint { spec, chunk_bytes: Some(128 << 10), unit_bytes: None };
    let fs = Fs::create(paths.map(Directory::site).into(), Settings::new(true), &blueprint, (0, 0))?;

    let directory = NewInode { mode: libc::S_IFDIR, ..NewInode::default() };
    fs.make(ROOT, Some(b"outer"), directory)?;
    fs.make(OUTER, Some(b"inner"), directory)?;
    for (name, length) in [("inline", 100), ("packed", 10_000), ("large", 300_000)] {
        let file = fs.make(INNER, Some(name.as_bytes()), NewInode { mode: libc::S_IFREG, ..NewInode::default() })?;
        fs.write(file.ino, 0, &vec![1; length], Writer::Privileged)?;
    }
    fs.forget_all();
    fs.flush()?;
    // The record of the open pack would be made anew from memory.
    fs.state.lock().packer = Default::default();
    Ok(fs)
}

/// The paths that are reported after `harm` has been found and put right.
fn reported_after(harm: impl Fn(&Catalog) -> Result<()>) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let fs = specimen(folder.path()).unwrap();
    fs.check_catalog().unwrap();
    fs.change(|change| harm(change.catalog)).unwrap();
    assert!(fs.check_catalog().is_err());
    fs.rebuild_catalog().unwrap();
    fs.check_catalog().unwrap();

    let mut reported = Vec::new();
    let walked = fs.walk(|path, visit| {
        assert!(!matches!(visit, Visit::Lost(_)));
        if matches!(visit, Visit::Enter(inode) if fs.is_damaged(inode.ino)) {
            reported.push(path.display().to_string());
        }
        Ok(())
    });
    walked.unwrap();
    reported
}

fn drop_last_chunk(catalog: &Catalog, owner: Ino) -> Result<()> {
    catalog.delete_chunk(catalog.chunk_from_end(owner, 0..u64::MAX, 0)?.unwrap().id)
}

#[test]
fn a_link_count_is_put_right() {
    let harm = |catalog: &Catalog| catalog.update_inode(&Inode { links: 0, ..catalog.inode(LARGE)?.unwrap() });
    assert_eq!(reported_after(harm), [""; 0]);
}

#[test]
fn a_name_without_an_inode_is_reported() {
    assert_eq!(reported_after(|catalog| catalog.delete_inode(PACKED)), ["outer/inner/packed"]);
}

#[test]
fn an_inode_without_a_name_gets_one() {
    assert_eq!(reported_after(|catalog| catalog.delete_entry(INNER, b"large")), ["lost+found"]);
}

#[test]
fn chunks_without_a_file_get_one() {
    let harm = |catalog: &Catalog| catalog.delete_entry(INNER, b"large").and(catalog.delete_inode(LARGE));
    assert_eq!(reported_after(harm), ["lost+found", "lost+found/#6"]);
}

#[test]
fn a_circle_of_directories_is_broken() {
    let harm = |catalog: &Catalog| {
        catalog.delete_entry(ROOT, b"outer")?;
        catalog.put_entry(INNER, &Entry { name: b"outer".into(), ino: OUTER, kind: libc::S_IFDIR, cookie: 99 })
    };
    assert_eq!(reported_after(harm), ["", "lost+found"]);
}

#[test]
fn a_missing_piece_extent_chunk_or_pack_is_no_hole() {
    assert_eq!(reported_after(|catalog| catalog.delete_pieces(INLINE, 0..1)), ["outer/inner/inline"]);
    let drop_extent = |catalog: &Catalog| catalog.delete_extent(&catalog.next_extent(PACKED, 0)?.unwrap());
    assert_eq!(reported_after(drop_extent), ["outer/inner/packed"]);
    assert_eq!(reported_after(|catalog| drop_last_chunk(catalog, LARGE)), ["outer/inner/large"]);
    assert_eq!(reported_after(|catalog| drop_last_chunk(catalog, PACKS)), ["outer/inner/packed"]);
}
