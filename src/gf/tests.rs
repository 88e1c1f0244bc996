//! The field against long multiplication, and the kernels of every instruction
//! set that this processor has against the field and so against each other.

use fastrand::Rng;

use super::*;

fn random_bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| random.u8(..)).collect()
}

fn long_product(left: u8, right: u8) -> u8 {
    let bits = (0..8).filter(|bit| right >> bit & 1 == 1);
    let mut wide = bits.fold(0u16, |sum, bit| sum ^ u16::from(left) << bit);
    for bit in (8..16).rev() {
        if wide >> bit & 1 == 1 {
            wide ^= 0x11d << (bit - 8);
        }
    }
    wide as u8
}

#[test]
fn products_and_inverses_agree_with_long_multiplication() {
    for left in 0..=255 {
        for right in 0..=255 {
            assert_eq!(product(left, right), long_product(left, right));
        }
        assert!(left == 0 || long_product(left, inverse(left)) == 1);
    }
}

#[test]
fn every_set_multiplies_every_byte_by_every_factor() {
    let bytes: Vec<u8> = (0..=255).collect();
    // tools/package/test-kernels.sh looks for this, to be sure of what an emulator has run.
    println!("the best set is {:?}", InstructionSet::best());
    for set in InstructionSet::available() {
        for factor in 0..=255 {
            let mut output = [0xa5; 256];
            set.run(Multiply {
                terms: &[Fixed { bytes: &bytes, factors: [factor; OUTPUTS_MAX] }],
                outputs: &mut [&mut output],
                range: 0..256,
                mode: Mode::default(),
            });
            let expected = bytes.iter().map(|&byte| product(byte, factor));
            assert!(expected.eq(output), "{set:?} times {factor}");
        }
    }
}

fn multiply_by_bytes(terms: &[Varying], outputs: &mut [Vec<u8>], range: Range<usize>, mode: Mode) {
    for offset in range.clone() {
        let mut sums = vec![0; outputs.len()];
        for term in terms {
            let choice = term.choices[(offset - range.start) / PIECE_BYTES];
            for (sum, factor) in sums.iter_mut().zip(term.palette[usize::from(choice)]) {
                *sum ^= product(term.bytes[offset], factor);
            }
        }
        if mode.last_is_xor {
            sums.pop();
            let sources = terms.iter().map(|term| &term.bytes[offset]);
            sums.push(sources.chain(&sums).fold(0, |sum, byte| sum ^ byte));
        }
        for (output, sum) in outputs.iter_mut().zip(sums) {
            output[offset] = sum ^ if mode.accumulate { output[offset] } else { 0 };
        }
    }
}

#[test]
fn every_set_sums_products_in_every_mode_at_any_alignment() {
    let random = &mut Rng::with_seed(1);
    let palette = &std::array::from_fn(|_| random.u32(..).to_le_bytes());
    for round in 0..400 {
        let (start, pieces) = (random.usize(..100), random.usize(..6));
        let range = start..start + pieces * PIECE_BYTES;
        let mode = Mode { accumulate: round & 4 != 0, last_is_xor: round & 8 != 0 };
        let sources: Vec<_> =
            (0..random.usize(..18)).map(|_| (random_bytes(random, 512), random_bytes(random, pieces))).collect();
        let terms: Vec<_> = (sources.iter()).map(|(bytes, choices)| Varying { bytes, palette, choices }).collect();
        let before: Vec<_> = (0..=round % 4).map(|_| random_bytes(random, 512)).collect();
        let mut expected = before.clone();
        multiply_by_bytes(&terms, &mut expected, range.clone(), mode);
        for set in InstructionSet::available() {
            let mut outputs = before.clone();
            set.run(Multiply {
                terms: &terms,
                outputs: &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
                range: range.clone(),
                mode,
            });
            assert!(outputs == expected, "{set:?} in round {round}");
        }
    }
}

#[test]
fn every_set_takes_a_listed_factor_for_each_piece() {
    let random = &mut Rng::with_seed(5);
    let (bytes, factors) = (random_bytes(random, 5 * PIECE_BYTES), random_bytes(random, 5));
    for set in InstructionSet::available() {
        let mut output = random_bytes(random, bytes.len());
        set.run(Multiply {
            terms: &[Listed { bytes: &bytes, factors: &factors }],
            outputs: &mut [&mut output],
            range: 0..bytes.len(),
            mode: Mode::default(),
        });
        let expected = |offset| product(bytes[offset], factors[offset / PIECE_BYTES]);
        assert!((0..bytes.len()).map(expected).eq(output), "{set:?}");
    }
}

#[test]
fn every_set_sums_the_stripes_of_each_span() {
    let random = &mut Rng::with_seed(6);
    let stripe_bytes = 3 * PIECE_BYTES;
    let source = random_bytes(random, 8 * stripe_bytes);
    let stripes: Vec<_> = source.chunks(stripe_bytes).collect();
    let sum = |first: usize| stripes[first].iter().zip(stripes[first + 2]).map(|(left, right)| left ^ right);
    for set in InstructionSet::available() {
        let mut target = random_bytes(random, 4 * stripe_bytes);
        set.run(XorStripes { target: &mut target, source: &source, stripe_bytes, sums: &[vec![0, 2], vec![1, 3]] });
        assert!([0, 1, 4, 5].into_iter().flat_map(sum).eq(target), "{set:?}");
    }
}

#[test]
fn every_set_xors_buffers_of_any_length() {
    let random = &mut Rng::with_seed(2);
    for length in 0..300 {
        let buffers: Vec<_> = (0..length % 5).map(|_| random_bytes(random, length + 1)).collect();
        let sources: Vec<_> = buffers.iter().map(|buffer| &buffer[1..]).collect();
        let before = random_bytes(random, length);
        for (set, accumulate) in InstructionSet::available().flat_map(|set| [(set, false), (set, true)]) {
            let mut target = before.clone();
            set.run(Xor { target: &mut target, sources: &sources, accumulate });
            for (offset, byte) in target.into_iter().enumerate() {
                let first = if accumulate { before[offset] } else { 0 };
                let expected = sources.iter().fold(first, |sum, source| sum ^ source[offset]);
                assert_eq!(byte, expected, "{set:?} at {offset} of {length}");
            }
        }
    }
}

#[test]
#[should_panic(expected = "assertion")]
fn a_short_source_is_refused_before_it_is_read() {
    xor_into(&mut [0; 128], &[0; 64]);
}

#[test]
fn xor_sum_takes_any_number_of_sources() {
    let random = &mut Rng::with_seed(3);
    let mut sources = Vec::new();
    let mut expected = vec![0; 100];
    for _ in 0..3 * XOR_BATCH {
        let mut target = random_bytes(random, 100);
        xor_sum(&mut target, sources.iter().map(Vec::as_slice));
        assert_eq!(target, expected);
        let source = random_bytes(random, 100);
        xor_into(&mut expected, &source);
        sources.push(source);
    }
}

fn matrix(rows: &[Vec<u8>]) -> Matrix {
    let mut matrix = Matrix::zero(rows.len(), rows[0].len());
    for (index, row) in rows.iter().enumerate() {
        matrix[index].copy_from_slice(row);
    }
    matrix
}

#[test]
fn a_matrix_times_its_inverse_is_the_identity() {
    let random = &mut Rng::with_seed(4);
    for size in [2, 5, 64, 70] {
        let mut rows: Vec<_> = (0..size).map(|_| random_bytes(random, size)).collect();
        let inverse = matrix(&rows).inverse().unwrap();
        for (row, entries) in rows.iter().enumerate() {
            for column in 0..size {
                let products = (0..size).map(|inner| product(entries[inner], inverse[inner][column]));
                assert_eq!(products.fold(0, |sum, term| sum ^ term), u8::from(row == column));
            }
        }
        rows[0] = rows[size - 1].iter().map(|&entry| product(entry, 7)).collect();
        assert!(matrix(&rows).inverse().is_none());
    }
}

#[test]
fn reducing_gives_each_column_in_the_earliest_basis() {
    let mut matrix = matrix(&[vec![0, 0, 1, 1], vec![1, 2, 0, 3], vec![1, 2, 1, 2]]);
    assert_eq!(matrix.reduce(), [0, 2]);
    assert_eq!([&matrix[0], &matrix[1], &matrix[2]], [[1, 2, 0, 3], [0, 0, 1, 1], [0; 4]]);
}
