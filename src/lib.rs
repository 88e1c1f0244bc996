//! mendfs, a FUSE filesystem with parity over several backing directories.

mod code;
mod gf;
