//! Dense matrices over GF(2^8), for working out decoders and repair plans.
//!
//! Elimination runs on the vector kernels and skips zero entries, so the sparse
//! matrices of the codes take milliseconds at several hundred rows. Zero and one
//! form a subfield, so the same routines serve for matrices over GF(2).

use std::ops::{Index, IndexMut};

use super::{Fixed, Mode, PIECE_BYTES, inverse, multiply, product};

pub struct Matrix {
    /// Each padded to whole pieces.
    rows: Vec<Vec<u8>>,
    columns: usize,
}

impl Matrix {
    pub fn zero(rows: usize, columns: usize) -> Self {
        let rows = vec![vec![0; columns.next_multiple_of(PIECE_BYTES)]; rows];
        Self { rows, columns }
    }

    /// Brings the matrix to reduced row echelon form and gives each pivot's column.
    /// Those columns are the earliest basis of all the columns, and every column
    /// then holds its coordinates in that basis.
    pub fn reduce(&mut self) -> Vec<usize> {
        let mut pivots = Vec::new();
        for column in 0..self.columns {
            let rank = pivots.len();
            if let Some(row) = (rank..self.rows.len()).find(|&row| self.rows[row][column] != 0) {
                self.rows.swap(rank, row);
                self.eliminate(rank, column);
                pivots.push(column);
            }
        }
        pivots
    }

    /// Scales a row to have one at `column` and clears that column in the others.
    fn eliminate(&mut self, pivot_row: usize, column: usize) {
        let pivot = std::mem::take(&mut self.rows[pivot_row]);
        let scale = inverse(pivot[column]);
        let add_pivot = |row: &mut [u8], factor| {
            let term = Fixed { bytes: &pivot, factors: [factor, 0, 0, 0] };
            let range = column - column % PIECE_BYTES..pivot.len();
            multiply(&[term], &mut [row], range, Mode { accumulate: true, last_is_xor: false });
        };
        for row in &mut self.rows {
            if let Some(&entry) = row.get(column).filter(|&&entry| entry != 0) {
                add_pivot(row, product(entry, scale));
            }
        }
        self.rows[pivot_row] = vec![0; pivot.len()];
        add_pivot(&mut self.rows[pivot_row], scale);
    }

    /// The inverse of a square matrix, if it has one.
    pub fn inverse(self) -> Option<Self> {
        let size = self.columns;
        assert_eq!(self.rows.len(), size);
        let mut both = Self::zero(size, 2 * size);
        for (index, row) in self.rows.into_iter().enumerate() {
            both[index][..size].copy_from_slice(&row[..size]);
            both[index][size + index] = 1;
        }
        if !both.reduce().into_iter().eq(0..size) {
            return None;
        }
        let mut inverse = Self::zero(size, size);
        for index in 0..size {
            inverse[index].copy_from_slice(&both[index][size..]);
        }
        Some(inverse)
    }
}

impl Index<usize> for Matrix {
    type Output = [u8];

    fn index(&self, row: usize) -> &[u8] {
        &self.rows[row][..self.columns]
    }
}

impl IndexMut<usize> for Matrix {
    fn index_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.rows[row][..self.columns]
    }
}
