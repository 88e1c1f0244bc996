//! Defaults, refusals and their wording.

use super::*;

#[test]
fn the_default_shape_is_the_largest_that_fits() {
    for (family, data, parity, shape, elements) in [
        (Family::Diagonal, 15, 1, (1, 1), 1),
        (Family::Diagonal, 4, 2, (2, 1), 64),
        (Family::Diagonal, 6, 3, (3, 1), 19683),
        (Family::Diagonal, 8, 3, (2, 1), 2048),
        (Family::Diagonal, 1, 4, (2, 2), 64),
        (Family::Diagonal, 12, 4, (2, 2), 1 << 17),
        (Family::Transfer, 5, 2, (2, 1), 8),
        (Family::Transfer, 13, 3, (3, 1), 243),
        (Family::Transfer, 8, 4, (2, 2), 8),
        (Family::Rs, 2, 3, (3, 1), 243),
        (Family::Rs, 3, 3, (2, 1), 64),
        (Family::Rs, 4, 4, (2, 2), 512),
        (Family::Rs, 5, 4, (2, 1), 512),
    ] {
        let spec = Spec::new(family, data, parity, None).unwrap();
        assert_eq!((spec.shape(), build(spec).unwrap().elements()), (shape, elements));
        assert_eq!(spec.to_string(), format!("{family} {data}+{parity}"));
        assert_eq!(spec.nodes(), data + parity);
    }
}

#[test]
fn a_damaged_spec_is_refused() {
    let valid = all_specs();
    for family in Family::ALL {
        for (data, parity) in
            [0, 1, 6, 13, 16, 255].into_iter().flat_map(|data| [0, 1, 3, 4, 5, 255].map(|parity| (data, parity)))
        {
            for (base, digits) in [(0, 0), (1, 1), (1, 9), (2, 0), (2, 1), (2, 2), (4, 1), (2, 64), (255, 255)] {
                let spec = Spec { family, data, parity, base, digits };
                assert_eq!(build(spec).is_ok(), valid.contains(&spec), "{spec:?}");
            }
        }
        let huge = usize::MAX;
        assert!(Spec::new(family, huge, 2, None).is_err());
        assert!(Spec::new(family, 4, huge, None).is_err());
        assert!(Spec::new(family, 4, 2, Some((huge, huge))).is_err());
        assert!(Spec::new(family, 4 + 256, 2, Some((2 + 256, 1))).is_err());
    }
}

#[test]
fn a_refusal_gives_the_cause_and_what_works() {
    let refusal = |family, data, parity, shape| Spec::new(family, data, parity, shape).unwrap_err().0;
    assert_eq!(
        refusal(Family::Rs, 8, 2, None),
        "rs 8+2 is not possible: it needs 1024 elements per node and the limit is 512; \
         nearest that work: rs 7+2, diagonal 8+2, transfer 8+2"
    );
    assert_eq!(
        refusal(Family::Transfer, 3, 1, None),
        "transfer 3+1 is not possible: a single parity is plain XOR, which only the diagonal \
         code has; nearest that work: transfer 3+2, diagonal 3+1"
    );
    assert_eq!(
        refusal(Family::Transfer, 8, 3, Some((2, 1))),
        "transfer 8+3 with base 2 and digits 1 is not possible: base^digits must equal the \
         parity count, 3; nearest that work: transfer 8+3 with base 3 and digits 1, diagonal 8+3"
    );
    assert_eq!(
        refusal(Family::Diagonal, 15, 2, None),
        "diagonal 15+2 is not possible: data plus parity must be at most 16; \
         nearest that work: diagonal 14+2"
    );
}

#[test]
fn rows_and_bands_have_their_documented_sizes() {
    for (family, data, parity, row_blocks, band_rows) in [
        (Family::Diagonal, 10, 4, 1, 1),
        (Family::Transfer, 4, 2, 4, 64),
        (Family::Transfer, 8, 2, 16, 64),
        (Family::Transfer, 9, 3, 27, 32),
        (Family::Transfer, 14, 2, 128, 8),
        (Family::Transfer, 13, 3, 243, 4),
        (Family::Rs, 4, 2, 1, 1),
        (Family::Rs, 4, 4, 1, 1),
        (Family::Rs, 2, 3, 243, 1),
    ] {
        let code = build(Spec::new(family, data, parity, None).unwrap()).unwrap();
        assert_eq!((code.row_blocks(), code.band_rows()), (row_blocks, band_rows));
    }
}
