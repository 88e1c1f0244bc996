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
    ] {
        let spec = Spec::new(family, data, parity, None).unwrap();
        assert_eq!(
            (spec.shape(), build(spec).unwrap().elements()),
            (shape, elements)
        );
        assert_eq!(spec.to_string(), format!("{family} {data}+{parity}"));
        assert_eq!(spec.nodes(), data + parity);
    }
}

#[test]
fn a_damaged_spec_is_refused() {
    let valid = all_specs();
    for family in Family::ALL {
        for (data, parity) in [0, 1, 6, 13, 16, 255]
            .into_iter()
            .flat_map(|data| [0, 1, 3, 4, 5, 255].map(|parity| (data, parity)))
        {
            for (base, digits) in [
                (0, 0),
                (1, 1),
                (1, 9),
                (2, 0),
                (2, 1),
                (2, 2),
                (4, 1),
                (2, 64),
                (255, 255),
            ] {
                let spec = Spec {
                    family,
                    data,
                    parity,
                    base,
                    digits,
                };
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
