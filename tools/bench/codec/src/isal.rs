//! The peer: ISA-L's Reed-Solomon code, through the functions that pick its best kernel.

#![allow(unsafe_code)]

use std::ffi::c_int;

use codec_bench::code::{NODES_MAX, PARITY_MAX};

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, nodes: c_int, data: c_int);
    fn ec_init_tables(data: c_int, rows: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        bytes: c_int,
        data: c_int,
        rows: c_int,
        tables: *const u8,
        sources: *const *const u8,
        outputs: *const *mut u8,
    );
    fn ec_encode_data_update(
        bytes: c_int,
        data: c_int,
        rows: c_int,
        node: c_int,
        tables: *const u8,
        delta: *const u8,
        outputs: *const *mut u8,
    );
}

/// A prepared matrix of `rows` by `data`. ISA-L decodes by encoding with another
/// matrix, and its speed does not depend on the entries, so this stands for both.
pub struct Isal {
    data: usize,
    rows: usize,
    tables: Vec<u8>,
}

impl Isal {
    pub fn new(data: usize, rows: usize) -> Self {
        assert!(data <= NODES_MAX && rows <= PARITY_MAX);
        let mut matrix = vec![0; (data + rows) * data];
        let mut tables = vec![0; 32 * data * rows];
        // SAFETY: both buffers have the sizes that erasure_code.h asks for.
        unsafe {
            gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), (data + rows) as c_int, data as c_int);
            let parity_rows = matrix[data * data..].as_ptr();
            ec_init_tables(
                data as c_int,
                rows as c_int,
                parity_rows,
                tables.as_mut_ptr(),
            );
        }
        Self { data, rows, tables }
    }

    fn pointers(&self, outputs: &mut [&mut [u8]], bytes: usize) -> [*mut u8; PARITY_MAX] {
        let mut pointers = [std::ptr::null_mut(); PARITY_MAX];
        for (pointer, output) in pointers.iter_mut().zip(&mut outputs[..self.rows]) {
            *pointer = output[..bytes].as_mut_ptr();
        }
        pointers
    }

    pub fn encode(&self, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let bytes = sources[0].len();
        let mut pointers = [std::ptr::null(); NODES_MAX];
        for (pointer, source) in pointers.iter_mut().zip(&sources[..self.data]) {
            *pointer = source[..bytes].as_ptr();
        }
        let outputs = self.pointers(outputs, bytes);
        // SAFETY: there are `data` sources and `rows` outputs, all `bytes` long.
        unsafe {
            ec_encode_data(
                bytes as c_int,
                self.data as c_int,
                self.rows as c_int,
                self.tables.as_ptr(),
                pointers.as_ptr(),
                outputs.as_ptr(),
            );
        }
    }

    pub fn update(&self, node: usize, delta: &[u8], outputs: &mut [&mut [u8]]) {
        assert!(node < self.data);
        let outputs = self.pointers(outputs, delta.len());
        // SAFETY: the tables cover `node`, and there are `rows` outputs as long as `delta`.
        unsafe {
            ec_encode_data_update(
                delta.len() as c_int,
                self.data as c_int,
                self.rows as c_int,
                node as c_int,
                self.tables.as_ptr(),
                delta.as_ptr(),
                outputs.as_ptr(),
            );
        }
    }
}
