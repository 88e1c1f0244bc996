//! Which codes exist.
//!
//! `choose` is the one judge of a request, whether typed by a user or read from a
//! disk. The suggestions in a refusal come from asking it about the neighbours.

use std::fmt;

use super::{Family, NODES_MAX, PARITY_MAX, Spec, SpecError};

/// (s, m)
type Shape = (usize, usize);

/// Every shape with 2 <= s^m <= `PARITY_MAX`: largest s^m first, then smallest s.
pub(super) const SHAPES: [Shape; 4] = [(2, 2), (4, 1), (3, 1), (2, 1)];
/// The shape of plain XOR.
const SINGLE_PARITY: Shape = (1, 1);

impl Family {
    /// Those that files can be stored in.
    pub const ALL: [Family; 3] = [Family::Diagonal, Family::Transfer, Family::Rs];

    /// The limit on l.
    fn elements_max(self) -> usize {
        match self {
            Family::Diagonal => 1 << 17,
            Family::Transfer => 256,
            Family::Rs => 512,
            Family::Copies => 1,
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Family::Diagonal => "diagonal",
            Family::Transfer => "transfer",
            Family::Rs => "rs",
            Family::Copies => "copies",
        })
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&format!("{} {}+{}", self.family, self.data, self.parity))
    }
}

impl Spec {
    /// The code with `data` + `parity` nodes. `shape` is (s, m); the default is the
    /// largest s^m whose l the family allows, and of those the smallest s.
    pub fn new(family: Family, data: usize, parity: usize, shape: Option<(usize, usize)>) -> Result<Spec, SpecError> {
        choose(family, data, parity, shape).map_err(|cause| {
            let shape = shape.map_or(String::new(), |(base, digits)| format!(" with base {base} and digits {digits}"));
            let nearest = nearest(family, data, parity).join(", ");
            SpecError(format!("{family} {data}+{parity}{shape} is not possible: {cause}; nearest that work: {nearest}"))
        })
    }

    /// n
    pub fn nodes(&self) -> usize {
        self.data_nodes() + self.parity_nodes()
    }

    pub(super) fn validate(&self) -> Result<(), SpecError> {
        if *self == Spec::copies(self.nodes()) {
            return Ok(());
        }
        let shape = Some(self.shape());
        Spec::new(self.family, self.data_nodes(), self.parity_nodes(), shape).map(drop)
    }

    pub(super) fn data_nodes(&self) -> usize {
        self.data.into()
    }

    pub(super) fn parity_nodes(&self) -> usize {
        self.parity.into()
    }

    pub(super) fn shape(&self) -> Shape {
        (self.base.into(), self.digits.into())
    }

    /// s^m, the number of elements that a repair recovers together.
    pub(super) fn group_elements(&self) -> usize {
        usize::from(self.base).pow(self.digits.into())
    }

    /// l
    pub(super) fn elements(&self) -> usize {
        let (base, digits) = self.shape();
        let positions = match self.family {
            Family::Diagonal | Family::Rs | Family::Copies => self.nodes(),
            Family::Transfer => self.data_nodes().div_ceil(self.parity_nodes()),
        };
        base.saturating_pow((digits + positions - 1) as u32)
    }
}

/// The first shape that works, or why the least demanding one does not.
fn choose(family: Family, data: usize, parity: usize, shape: Option<Shape>) -> Result<Spec, String> {
    check_counts(family, data, parity)?;
    let allowed = shapes(family, parity);
    if shape.is_some_and(|shape| !allowed.contains(&shape)) {
        return Err(match (family, parity) {
            (_, 1) => "a single parity is plain XOR, with base 1 and digits 1".into(),
            (Family::Transfer, _) => format!("base^digits must equal the parity count, {parity}"),
            _ => format!("base^digits must be from 2 to the parity count, {parity}"),
        });
    }
    let candidates: Vec<Spec> = (allowed.into_iter())
        .filter(|&allowed| shape.is_none_or(|shape| shape == allowed))
        .map(|(base, digits)| Spec {
            family,
            data: data as u8,
            parity: parity as u8,
            base: base as u8,
            digits: digits as u8,
        })
        .collect();
    let limit = family.elements_max();
    let fitting = candidates.iter().find(|spec| spec.elements() <= limit);
    fitting.copied().ok_or_else(|| {
        let least = candidates.iter().map(Spec::elements).min().unwrap_or(0);
        format!("it needs {least} elements per node and the limit is {limit}")
    })
}

fn check_counts(family: Family, data: usize, parity: usize) -> Result<(), String> {
    if family == Family::Copies {
        Err("only the catalog is kept as copies".into())
    } else if !(1..=PARITY_MAX).contains(&parity) {
        Err(format!("the parity count must be from 1 to {PARITY_MAX}"))
    } else if data == 0 {
        Err("the data count must be at least 1".into())
    } else if data > NODES_MAX - parity {
        Err(format!("data plus parity must be at most {NODES_MAX}"))
    } else if parity == 1 && family != Family::Diagonal {
        Err("a single parity is plain XOR, which only the diagonal code has".into())
    } else {
        Ok(())
    }
}

fn shapes(family: Family, parity: usize) -> Vec<Shape> {
    if parity == 1 {
        return vec![SINGLE_PARITY];
    }
    let least = if family == Family::Transfer { parity } else { 2 };
    let fits = |&(base, digits): &Shape| (least..=parity).contains(&base.pow(digits as u32));
    SHAPES.into_iter().filter(fits).collect()
}

/// The family's closest geometry, and the other families' codes of the size asked for.
fn nearest(family: Family, data: usize, parity: usize) -> Vec<String> {
    let sizes = (1..=PARITY_MAX).flat_map(|parity| (1..NODES_MAX).map(move |data| (data, parity)));
    let closest = sizes
        .filter_map(|(data, parity)| choose(family, data, parity, None).ok())
        .min_by_key(|spec| (spec.parity_nodes().abs_diff(parity), spec.data_nodes().abs_diff(data)));
    let others = (Family::ALL.into_iter())
        .filter(|&other| other != family)
        .filter_map(|other| choose(other, data, parity, None).ok());
    let closest = closest.map(|spec| {
        if (spec.data_nodes(), spec.parity_nodes()) == (data, parity) {
            format!("{spec} with base {} and digits {}", spec.base, spec.digits)
        } else {
            spec.to_string()
        }
    });
    closest.into_iter().chain(others.map(|spec| spec.to_string())).collect()
}
