//! Copying the files a batch at a time, and deleting the originals of a batch once
//! its copies are durable and have been read back from the disks.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};

use super::attributes::{dress, is_same_shape, is_unchanged, set_times, times_of, xattrs_of};
use super::folders::Workshop;
use super::originals::{self, CHANGED, check_no_writer, check_unchanged, is_there};
use super::scan::{IN_THE_WAY, Name, SourceFile, Tree};
use super::{Follow, ImportReport, Left, Order, contents};
use crate::base::error::{Error, Result};
use crate::base::text::show;
use crate::control::Action;

const BATCH_BYTES_MAX: u64 = 512 << 20;
const BATCH_FILES_MAX: usize = 4096;

/// A file that has all its names in the pool.
struct Arrival<'a> {
    file: &'a SourceFile,
    /// The original, from before it was read.
    seen: Metadata,
    /// Its copy is this run's, and no other file's too.
    is_own: bool,
}

pub struct Run<'a> {
    order: &'a Order,
    workshop: &'a Workshop,
    report: &'a mut ImportReport,
    follow: Follow<'a>,
    /// Why `follow` has called the run off.
    interruption: Option<Error>,
    done_bytes: u64,
    total_bytes: u64,
    batch: Vec<Arrival<'a>>,
    /// How much more the batch may take.
    batch_room_bytes: u64,
}

impl<'a> Run<'a> {
    pub fn new(order: &'a Order, workshop: &'a Workshop, report: &'a mut ImportReport, follow: Follow<'a>) -> Self {
        Self {
            order,
            workshop,
            report,
            follow,
            interruption: None,
            done_bytes: 0,
            total_bytes: 0,
            batch: Vec::new(),
            batch_room_bytes: 0,
        }
    }

    fn count(&mut self, bytes: u64) -> io::Result<()> {
        self.done_bytes += bytes;
        self.interruption = (self.follow)(self.done_bytes, self.total_bytes.max(self.done_bytes)).err();
        if self.interruption.is_some() { Err(io::Error::other("interrupted")) } else { Ok(()) }
    }

    fn are_alike(&mut self, original: &Path, copy: &Path) -> io::Result<bool> {
        contents::are_alike(original, copy, &mut |_| self.count(0))
    }

    fn copy(&mut self, original: &Path, seen: &Metadata, copy: &Path) -> io::Result<()> {
        let temporary = self.workshop.temporary();
        let before_bytes = self.done_bytes;
        let mut make = || {
            contents::copy(original, seen, &temporary, &mut |bytes| self.count(bytes))?;
            dress(&temporary, seen, &xattrs_of(original)?, seen.mode())?;
            set_times(&temporary, times_of(seen))?;
            if !is_unchanged(seen, &original.symlink_metadata()?) {
                return Err(io::Error::other(CHANGED));
            }
            Ok(rustix::fs::renameat_with(CWD, &temporary, CWD, copy, RenameFlags::NOREPLACE)?)
        };
        if let Err(cause) = make() {
            let _ = fs::remove_file(&temporary);
            return Err(cause);
        }
        self.report.files += 1;
        self.report.bytes += self.done_bytes - before_bytes;
        Ok(())
    }

    /// Gives the file all its names in the pool. Nothing that is there is ever replaced.
    fn arrive(&mut self, file: &'a SourceFile) -> io::Result<Arrival<'a>> {
        let original = file.names[0].original(self.order);
        let seen = original.symlink_metadata()?;
        if seen.file_type() != file.metadata.file_type() {
            return Err(io::Error::other(CHANGED));
        }
        file.names.iter().try_for_each(|name| check_unchanged(&name.original(self.order), &seen))?;
        if self.order.moves {
            check_no_writer(&original, &seen)?;
        }
        let copies = file.names.iter().map(|name| name.copy(self.order));
        let (there, absent): (Vec<PathBuf>, Vec<PathBuf>) =
            copies.partition(|copy| file.may_be_there && copy.symlink_metadata().is_ok());
        for copy in &there {
            // With --move it is compared in any case, but later.
            let found = copy.symlink_metadata()?;
            let seems_alike =
                is_same_shape(&seen, &found) && (self.order.moves || times_of(&seen)[1] == times_of(&found)[1]);
            if !(seems_alike && absent.is_empty() || self.are_alike(&original, copy)?) {
                return Err(io::Error::other(IN_THE_WAY));
            }
        }
        let first = there.first().unwrap_or_else(|| &absent[0]);
        if there.is_empty() {
            self.copy(&original, &seen, first)?;
        }
        for copy in absent.iter().filter(|copy| *copy != first) {
            fs::hard_link(first, copy)?;
        }
        Ok(Arrival { file, seen, is_own: there.is_empty() && !file.has_twin })
    }

    fn check_originals(&self, Arrival { file, seen, .. }: &Arrival) -> io::Result<()> {
        file.names.iter().try_for_each(|name| check_unchanged(&name.original(self.order), seen))
    }

    fn check_copies(&mut self, arrival: &Arrival) -> io::Result<()> {
        let original = arrival.file.names[0].original(self.order);
        let mut compared = Vec::new();
        for copy in arrival.file.names.iter().map(|name| name.copy(self.order)) {
            let found = copy.symlink_metadata()?;
            if (found.dev(), found.ino()) == (arrival.seen.dev(), arrival.seen.ino()) {
                return Err(io::Error::other("it is the pool's own file"));
            }
            if !compared.contains(&found.ino()) && !self.are_alike(&original, &copy)? {
                self.check_originals(arrival)?;
                return Err(io::Error::other(if arrival.is_own {
                    "its copy did not read back the same"
                } else {
                    IN_THE_WAY
                }));
            }
            compared.push(found.ino());
        }
        self.check_originals(arrival)
    }

    /// The copy of a file that stays would be in the way of the next run. One that somebody has touched is theirs.
    fn withdraw_copy(&self, arrival: &Arrival, names: &[Name]) {
        let seen = &arrival.seen;
        let is_untouched = |found: Metadata| is_same_shape(seen, &found) && times_of(seen)[1] == times_of(&found)[1];
        for name in names.iter().filter(|_| arrival.is_own && self.interruption.is_none()) {
            let (original, copy) = (name.original(self.order), name.copy(self.order));
            if is_there(&original) && copy.symlink_metadata().is_ok_and(is_untouched) {
                let _ = fs::remove_file(copy);
            }
        }
    }

    fn delete_original(&mut self, arrival: &Arrival) -> io::Result<()> {
        let names = &arrival.file.names;
        self.check_copies(arrival).inspect_err(|_| self.withdraw_copy(arrival, names))?;
        for (index, name) in names.iter().enumerate() {
            let deleted = originals::delete(&name.original(self.order), &arrival.seen);
            // An error of the system, as on a read-only disk, says nothing against the copy.
            if deleted.as_ref().is_err_and(|cause| cause.raw_os_error().is_none()) {
                self.withdraw_copy(arrival, &names[index..]);
            }
            deleted?;
        }
        self.report.files_deleted += 1;
        Ok(())
    }

    /// Notes why a file stays, unless that is the end of the whole run.
    fn leave(&mut self, file: &SourceFile, cause: &io::Error) -> Result<()> {
        self.interruption.take().map_or(Ok(()), Err)?;
        let path = file.names[0].original(self.order);
        if matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::NotConnected | ErrorKind::ConnectionAborted) {
            return Err(Error::failed(format!(
                "cannot import {}: {cause}. Every file is whole in one place or the other. See mendfs status, and run the command again",
                show(path)
            )));
        }
        if cause.raw_os_error() == Some(libc::EIO) {
            self.order.checked_status()?;
        }
        self.report.left.push(Left::new(&path, cause));
        Ok(())
    }

    fn settle_batch(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        if !batch.is_empty() {
            let copies = batch.iter().flat_map(|arrival| &arrival.file.names).map(|name| name.copy(self.order));
            let mut inodes: Vec<u64> = copies.filter_map(|copy| Some(copy.symlink_metadata().ok()?.ino())).collect();
            inodes.dedup();
            self.order.ask(Action::Evict(inodes))?;
            self.order.checked_status()?;
        }
        for arrival in &batch {
            if let Err(cause) = self.delete_original(arrival) {
                self.leave(arrival.file, &cause)?;
            }
        }
        let free_bytes =
            rustix::fs::statvfs(&self.order.target).map_or(0, |figures| figures.f_bavail * figures.f_frsize);
        self.batch_room_bytes = BATCH_BYTES_MAX.min(free_bytes / 4);
        Ok(())
    }

    /// Some filesystems free the space of deleted files only when they are synced.
    fn make_room(&mut self) -> Result<()> {
        self.settle_batch()?;
        for source in &self.order.sources {
            let _ = File::open(source).map(rustix::fs::syncfs);
        }
        self.order.reclaim_space()
    }

    pub fn bring_in(mut self, tree: &'a Tree, positions: &[usize]) -> Result<()> {
        self.total_bytes = tree.files.iter().filter(|file| file.cost_bytes > 0).map(|file| file.data_bytes).sum();
        for file in positions.iter().map(|position| &tree.files[*position]) {
            if self.order.moves && (file.data_bytes > self.batch_room_bytes || self.batch.len() >= BATCH_FILES_MAX) {
                self.settle_batch()?;
            }
            let mut arrived = self.count(0).and_then(|()| self.arrive(file));
            if self.order.moves && arrived.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::StorageFull) {
                self.make_room()?;
                arrived = self.arrive(file);
            }
            match arrived {
                Ok(arrival) if self.order.moves => self.batch.push(arrival),
                Ok(_) => {}
                Err(cause) => self.leave(file, &cause)?,
            }
            self.batch_room_bytes = self.batch_room_bytes.saturating_sub(file.data_bytes);
        }
        self.settle_batch()
    }
}
