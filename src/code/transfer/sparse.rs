//! A sparse matrix, arranged for multiplying a list of blocks.
//!
//! Rows that use much the same inputs become one *step*, which reads each input
//! once for up to four outputs. A row of ones is a step of plain XOR.

use std::mem;

use crate::gf::{self, Factors, Fixed, Mode};

/// The nonzero entries of a row as (column, entry), in ascending order.
pub type Row = Vec<(usize, u8)>;

#[derive(Clone)]
struct Step {
    inputs: Vec<(u16, Factors)>,
    outputs: Vec<usize>,
}

impl Step {
    fn new(output: usize, row: &Row) -> Self {
        Self { inputs: Vec::new(), outputs: Vec::new() }.with(output, row)
    }

    /// This step with one more output.
    fn with(&self, output: usize, row: &Row) -> Self {
        let mut step = self.clone();
        for &(column, entry) in row {
            let column = u16::try_from(column).expect("a row has at most 16 times 256 blocks");
            let place = step.inputs.partition_point(|&(other, _)| other < column);
            if step.inputs.get(place).is_none_or(|&(other, _)| other != column) {
                step.inputs.insert(place, (column, Factors::default()));
            }
            step.inputs[place].1[self.outputs.len()] = entry;
        }
        step.outputs.push(output);
        step
    }

    fn is_xor(&self) -> bool {
        self.outputs.len() == 1 && self.inputs.iter().all(|(_, factors)| factors[0] == 1)
    }

    /// Roughly the vector instructions: 3 to split an input, 4 for each product.
    fn cost(&self) -> usize {
        let per_input = if self.is_xor() { 2 } else { 3 + 4 * self.outputs.len() };
        self.inputs.len() * per_input + 2 * self.outputs.len()
    }
}

pub struct SparseMatrix {
    steps: Vec<Step>,
}

impl SparseMatrix {
    pub fn new(rows: &[Row]) -> Self {
        // Sorting brings rows with the same inputs together.
        let columns = |output: usize| rows[output].iter().map(|&(column, _)| column);
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by(|&left, &right| columns(left).cmp(columns(right)));
        let mut steps: Vec<Step> = Vec::new();
        for output in order {
            let alone = Step::new(output, &rows[output]);
            let open = steps.iter_mut().rev().take(gf::OUTPUTS_MAX).filter(|step| step.outputs.len() < gf::OUTPUTS_MAX);
            let joined = open.map(|step| (step.with(output, &rows[output]), step));
            let best = joined.min_by_key(|(joined, step)| joined.cost() - step.cost());
            match best {
                Some((joined, step)) if joined.cost() < step.cost() + alone.cost() => *step = joined,
                _ => steps.push(alone),
            }
        }
        Self { steps }
    }

    pub fn cost(&self) -> usize {
        self.steps.iter().map(Step::cost).sum()
    }

    pub fn footprint_bytes(&self) -> usize {
        let step_bytes = |step: &Step| {
            size_of::<Step>()
                + step.inputs.capacity() * size_of::<(u16, Factors)>()
                + step.outputs.capacity() * size_of::<usize>()
        };
        self.steps.iter().map(step_bytes).sum()
    }

    /// Sets each output to its row times the inputs. All have the same length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let mut terms = Vec::with_capacity(inputs.len().min(64));
        for step in &self.steps {
            let step_terms =
                step.inputs.iter().map(|&(column, factors)| Fixed { bytes: inputs[usize::from(column)], factors });
            if step.is_xor() {
                gf::xor_sum(outputs[step.outputs[0]], step_terms.map(|term| term.bytes));
                continue;
            }
            terms.clear();
            terms.extend(step_terms);
            let mut borrowed: [&mut [u8]; gf::OUTPUTS_MAX] = Default::default();
            exchange(&mut borrowed, outputs, &step.outputs);
            let range = 0..borrowed[0].len();
            gf::multiply(&terms, &mut borrowed[..step.outputs.len()], range, Mode::default());
            exchange(&mut borrowed, outputs, &step.outputs);
        }
    }
}

/// Takes the outputs at `places` out of their list, or puts them back.
fn exchange<'a>(borrowed: &mut [&'a mut [u8]], outputs: &mut [&'a mut [u8]], places: &[usize]) {
    for (borrowed, &place) in borrowed.iter_mut().zip(places) {
        mem::swap(borrowed, &mut outputs[place]);
    }
}
