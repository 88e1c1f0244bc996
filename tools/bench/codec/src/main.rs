//! Prints the speed of each code beside ISA-L's, on one thread, as a Markdown table.
//!
//! Both work on the same page-aligned buffers with their tables made beforehand.
//! Rates count the k data nodes for encoding and decoding, the changed block for an
//! update, and the rebuilt node for a repair. A repair includes all its helpers'
//! work, and stands beside ISA-L's decoding of one node.

mod clock;
mod isal;

use std::process::ExitCode;

use codec_bench::code::{self, BLOCK_BYTES, Code, Family, Spec};

use crate::clock::best_seconds;
use crate::isal::Isal;

const USAGE: &str = "usage: codec-bench [KIB_PER_NODE], from 4 to 65536; the default is 1024";
const CASES: [(Family, usize, usize); 10] = [
    (Family::Diagonal, 4, 2),
    (Family::Diagonal, 8, 2),
    (Family::Diagonal, 6, 3),
    (Family::Diagonal, 10, 4),
    (Family::Transfer, 4, 2),
    (Family::Transfer, 8, 2),
    (Family::Transfer, 6, 3),
    (Family::Transfer, 8, 4),
    (Family::Rs, 4, 2),
    (Family::Rs, 4, 4),
];

/// Bytes processed, and the seconds that mendfs and ISA-L took.
type Measurement = (usize, [f64; 2]);

/// One buffer for each node.
struct Buffers {
    memory: Vec<u8>,
    node_bytes: usize,
}

impl Buffers {
    fn new(nodes: usize, node_bytes: usize) -> Self {
        let noise = |index: usize| ((index as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        let memory = (0..nodes * node_bytes + BLOCK_BYTES - 1)
            .map(noise)
            .collect();
        Self { memory, node_bytes }
    }

    /// The first `count` buffers to read and the rest to write.
    fn split(&mut self, count: usize) -> (Vec<&[u8]>, Vec<&mut [u8]>) {
        let start = self.memory.as_ptr().align_offset(BLOCK_BYTES);
        let (sources, outputs) = self.memory[start..].split_at_mut(count * self.node_bytes);
        (
            sources.chunks_exact(self.node_bytes).collect(),
            outputs.chunks_exact_mut(self.node_bytes).collect(),
        )
    }
}

fn encode(code: &dyn Code, sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> Measurement {
    let isal = Isal::new(sources.len(), outputs.len());
    let seconds = best_seconds(|contestant| match contestant {
        0 => code.encode(0, sources, outputs),
        _ => isal.encode(sources, outputs),
    });
    (sources.len() * sources[0].len(), seconds)
}

/// Decodes the first nodes, one for each output, from the k that follow them.
fn decode(code: &dyn Code, sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> Measurement {
    let isal = Isal::new(sources.len(), outputs.len());
    let known: Vec<_> = (outputs.len()..).zip(sources.iter().copied()).collect();
    let seconds = best_seconds(|contestant| match contestant {
        0 => code.decode(
            0,
            &known,
            &mut Vec::from_iter(outputs.iter_mut().map(|output| &mut **output).enumerate()),
        ),
        _ => isal.encode(sources, outputs),
    });
    (sources.len() * sources[0].len(), seconds)
}

/// Updates every block of one data node, a block at a time.
fn update(code: &dyn Code, sources: &[&[u8]], outputs: &mut [&mut [u8]]) -> Measurement {
    let (node, row_blocks) = (1, code.row_blocks());
    let isal = Isal::new(sources.len(), outputs.len());
    let same_block =
        |block| Vec::from_iter((0..outputs.len()).map(|parity| (sources.len() + parity, block)));
    let reaches: [Vec<_>; 2] = [
        (0..row_blocks)
            .map(|block| code.reach(node, block))
            .collect(),
        (0..row_blocks).map(same_block).collect(),
    ];
    let mut blocks: Vec<Vec<_>> = outputs
        .iter_mut()
        .map(|output| output.chunks_exact_mut(BLOCK_BYTES).collect())
        .collect();
    let mut reached = Vec::new();
    let seconds = best_seconds(|contestant| {
        for (index, delta) in sources[node].chunks_exact(BLOCK_BYTES).enumerate() {
            let (row, block) = (index / row_blocks, index % row_blocks);
            let places = reaches[contestant][block]
                .iter()
                .map(|&(node, block)| (node - sources.len(), row * row_blocks + block));
            reached.extend(
                places
                    .clone()
                    .map(|(parity, index)| std::mem::take(&mut blocks[parity][index])),
            );
            match contestant {
                0 => code.update(row as u64, node, block, delta, &mut reached),
                _ => isal.update(node, delta, &mut reached),
            }
            places
                .zip(reached.drain(..))
                .for_each(|((parity, index), bytes)| blocks[parity][index] = bytes);
        }
    });
    (sources[node].len(), seconds)
}

/// Repairs node 1, whose stripes are short in the diagonal code.
fn repair(code: &dyn Code, buffers: &mut Buffers) -> Measurement {
    let (lost, spec) = (1, code.spec());
    let plan = code
        .repair_plan(lost, (1 << spec.nodes()) - 1)
        .expect("every case has a plan");
    let isal = Isal::new(spec.data.into(), 1);
    let bytes = buffers.node_bytes / plan.span_bytes() * plan.span_bytes();
    let (mut sources, mut outputs) = buffers.split(spec.nodes() - 1);
    sources
        .iter_mut()
        .for_each(|source| *source = &source[..bytes]);
    let mut sent: Vec<_> = plan
        .helpers()
        .iter()
        .map(|&helper| vec![0; plan.sent_bytes(helper, bytes)])
        .collect();
    let seconds = best_seconds(|contestant| {
        if contestant == 1 {
            return isal.encode(&sources, &mut outputs);
        }
        for ((&helper, source), sent) in plan.helpers().iter().zip(&sources).zip(&mut sent) {
            let read_bytes = bytes / code.row_blocks() * plan.reads(helper).len();
            plan.help(helper, 0, &source[..read_bytes], sent);
        }
        plan.rebuild(
            0,
            &Vec::from_iter(sent.iter().map(Vec::as_slice)),
            &mut outputs[0][..bytes],
        );
    });
    (bytes, seconds)
}

fn measure(spec: Spec, node_bytes: usize) {
    let code = &*code::build(spec).expect("every case is valid");
    let report = |operation: &str, (bytes, [ours, theirs]): Measurement| {
        let [our_rate, their_rate] = [ours, theirs].map(|seconds| bytes as f64 / seconds / 1e9);
        let ratio = theirs / ours;
        println!(
            "| {spec:13} | {operation:9} | {our_rate:11.1} | {their_rate:10.1} | {ratio:5.2} |"
        );
    };
    let mut buffers = Buffers::new(
        spec.nodes(),
        node_bytes.next_multiple_of(code.row_blocks() * BLOCK_BYTES),
    );
    let (sources, mut outputs) = buffers.split(spec.data.into());
    report("encode", encode(code, &sources, &mut outputs));
    report("decode 1", decode(code, &sources, &mut outputs[..1]));
    report(
        &format!("decode {}", spec.parity),
        decode(code, &sources, &mut outputs),
    );
    report("update", update(code, &sources, &mut outputs));
    report("repair", repair(code, &mut buffers));
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let kibibytes = match &arguments[..] {
        [] => Some(1024),
        [size] => size.parse().ok().filter(|size| (4..=65536).contains(size)),
        _ => None,
    };
    let Some(kibibytes): Option<usize> = kibibytes else {
        eprintln!("{USAGE}");
        return ExitCode::from(2);
    };
    println!("{kibibytes} KiB per node, one thread\n");
    println!("| code          | operation | mendfs GB/s | ISA-L GB/s | ratio |");
    println!("|---------------|-----------|------------:|-----------:|------:|");
    for (family, data, parity) in CASES {
        measure(
            Spec::new(family, data, parity, None).expect("every case is valid"),
            kibibytes << 10,
        );
    }
    ExitCode::SUCCESS
}
