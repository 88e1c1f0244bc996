//! The Reed-Solomon code against plain polynomial arithmetic and the paper's costs.

use super::field::POLYNOMIALS;
use super::*;
use crate::code::tests::{Encoded, all_specs, code, full_plan, sent_shards};
use crate::code::{Family, build};
use crate::gf::Matrix;

fn specs() -> impl Iterator<Item = Spec> {
    all_specs().into_iter().filter(|spec| spec.family == Family::Rs)
}

/// A member of GF(2^l) as its coefficients in the basis 1, β, β^2 and so on.
type Polynomial = Vec<u8>;

fn times_beta(field: Field, mut value: Polynomial) -> Polynomial {
    let carry = value.pop().unwrap();
    value.insert(0, 0);
    field.taps.iter().for_each(|&tap| value[tap] ^= carry);
    value
}

fn powers_of_beta(field: Field, count: usize) -> Vec<Polynomial> {
    let one: Polynomial = (0..field.degree).map(|term| (term == 0).into()).collect();
    let next = |power: &Polynomial| Some(times_beta(field, power.clone()));
    std::iter::successors(Some(one), next).take(count).collect()
}

fn product(field: Field, left: &Polynomial, right: &Polynomial) -> Polynomial {
    right.iter().rev().fold(vec![0; field.degree], |sum, &coefficient| {
        let mut sum = times_beta(field, sum);
        if coefficient == 1 {
            gf::xor_into(&mut sum, left);
        }
        sum
    })
}

fn sum(mut left: Polynomial, right: &Polynomial) -> Polynomial {
    gf::xor_into(&mut left, right);
    left
}

#[test]
fn the_polynomials_are_irreducible() {
    for (degree, _) in POLYNOMIALS {
        // Berlekamp: squaring is one to one if no factor is repeated, and the
        // dimension of what it fixes is the number of distinct factors.
        let powers = powers_of_beta(Field::new(degree), 2 * degree);
        let rank = |identity: u8| {
            let mut matrix = Matrix::zero(degree, degree);
            for row in 0..degree {
                matrix[row].copy_from_slice(&powers[2 * row]);
                matrix[row][row] ^= identity;
            }
            matrix.reduce().len()
        };
        assert_eq!((rank(0), rank(1)), (degree, degree - 1));
    }
}

/// The trace of β^u for each u < l: that of the matrix that multiplies by it.
fn traces(field: Field) -> Vec<u8> {
    let powers = powers_of_beta(field, 2 * field.degree);
    let diagonal = |power: usize| (0..field.degree).fold(0, |sum, term| sum ^ powers[power + term][term]);
    (0..field.degree).map(diagonal).collect()
}

/// The bits that are stored for a symbol.
fn planes(field: Field, traces: &[u8], symbol: Polynomial) -> Vec<u8> {
    let multiples = std::iter::successors(Some(symbol), |value| Some(times_beta(field, value.clone())));
    let trace = |value: Polynomial| value.iter().zip(traces).fold(0, |sum, (bit, trace)| sum ^ bit & trace);
    multiples.take(field.degree).map(trace).collect()
}

/// The values of a random polynomial of degree below k at the nodes' points, each
/// over the product of its point's differences from the others. To need no division,
/// all are multiplied by the product of all differences, which is just another polynomial.
fn evaluations(spec: Spec, field: Field) -> Vec<Polynomial> {
    let random = &mut fastrand::Rng::with_seed(1);
    let powers = powers_of_beta(field, field.degree);
    let point = |node| &powers[usize::from(spec.base).pow((spec.nodes() - 1 - node) as u32)];
    let coefficients: Vec<Polynomial> =
        (0..spec.data).map(|_| (0..field.degree).map(|_| random.u8(..2)).collect()).collect();
    let evaluate = |node| {
        let horner = |value, coefficient| sum(product(field, &value, point(node)), coefficient);
        let value = coefficients.iter().fold(vec![0; field.degree], horner);
        let pairs = (0..spec.nodes()).flat_map(|second| (0..second).map(move |first| (first, second)));
        let others = pairs.filter(|&(first, second)| first != node && second != node);
        others.fold(value, |value, (first, second)| product(field, &value, &sum(point(first).clone(), point(second))))
    };
    (0..spec.nodes()).map(evaluate).collect()
}

#[test]
fn codewords_are_the_scaled_values_of_a_polynomial() {
    for spec in specs() {
        let field = Field::new(spec.elements());
        let traces = traces(field);
        let shard = |symbol| {
            // The same codeword in every bit of every strip.
            let planes = planes(field, &traces, symbol).into_iter();
            let strip: Vec<u8> = planes.flat_map(|bit| vec![bit * 0xff; field.plane_bytes]).collect();
            strip.repeat(field.row_bytes() / strip.len())
        };
        let expected: Vec<_> = evaluations(spec, field).into_iter().map(shard).collect();
        assert!(expected[spec.nodes() - 1].contains(&0xff));
        let encoded = Encoded::new(&build(spec).unwrap(), 0, expected[..spec.data_nodes()].to_vec());
        assert!(encoded.shards == expected, "{spec:?}");
    }
}

#[test]
fn repairs_send_only_a_basis_of_the_queries() {
    for (data, parity, shape, elements, range) in
        [(4, 2, (2, 1), 64, "2.98 to 3.31"), (6, 2, (2, 1), 256, "4.00 to 4.41"), (4, 4, (2, 2), 512, "2.37 to 3.02")]
    {
        let code = code(Family::Rs, data, parity, shape);
        assert_eq!(code.elements(), elements);
        let shards = |lost| sent_shards(&*full_plan(&*code, lost).unwrap());
        let mut sent: Vec<f64> = (0..data + parity).map(shards).collect();
        sent.sort_by(f64::total_cmp);
        assert_eq!(format!("{:.2} to {:.2}", sent[0], sent[sent.len() - 1]), range);
    }
}

#[test]
fn every_repair_works_and_is_within_the_papers_bound() {
    for spec in specs() {
        let (code, (base, digits)) = (build(spec).unwrap(), spec.shape());
        // 3 s^(m-1) + 2 s^(m-2) + ... + 2 s - (m - 4), for m = 1 and m = 2.
        let carries = if digits == 1 { 3 } else { 3 * base + 2 };
        let bound = (spec.nodes() - 1 + carries) as f64 / spec.group_elements() as f64;
        let encoded = Encoded::random(&code, 0, 1);
        for lost in 0..spec.nodes() {
            let plan = Plan::new(spec, Field::new(spec.elements()), lost, nodes::first(spec.nodes()) & !(1 << lost));
            assert!(sent_shards(&plan) <= bound, "{spec:?}");
            encoded.assert_repairs(&plan, lost, 0, plan.span_bytes());
        }
    }
}
