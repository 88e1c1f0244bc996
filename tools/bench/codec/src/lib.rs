//! The mathematics of mendfs on its own, with no C code among its dependencies,
//! for measuring it and for running its tests on other processors.

#[path = "../../../../src/code/mod.rs"]
pub mod code;
#[path = "../../../../src/gf/mod.rs"]
mod gf;
