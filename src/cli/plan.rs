//! `mendfs plan`: what each code costs, added up from the plans that repair runs.

use serde::{Serialize, Serializer};

use super::Exit;
use super::arguments::Plan;
use super::init::default_data;
use super::output::{say, say_json, table};
use crate::base::error::{Error, Result};
use crate::base::text::{parse_size, show, size};
use crate::code::{self, Code, Family, Spec};
use crate::format::DISKS_MAX;
use crate::store::usable_bytes;

/// Averages over all nodes, since parity rotates over the disks.
#[derive(Clone, Copy, Serialize)]
pub struct Costs {
    /// l
    pub elements: usize,
    /// Blocks that change when one data block does, that one included.
    pub small_write_blocks: f64,
    pub shards_read: f64,
    pub shards_sent: f64,
}

/// Shards read and sent to rebuild one node.
fn node_costs(code: &dyn Code, lost: usize) -> (f64, f64) {
    let spec = code.spec();
    let Some(plan) = code.repair_plan(lost, ((1 << spec.nodes()) - 1) & !(1 << lost)) else {
        return (spec.data.into(), spec.data.into());
    };
    let read: usize = plan.helpers().iter().map(|helper| plan.reads(*helper).len()).sum();
    let sent: usize = plan.helpers().iter().map(|helper| plan.sent_bytes(*helper, plan.span_bytes())).sum();
    (read as f64 / code.row_blocks() as f64, sent as f64 / plan.span_bytes() as f64)
}

impl Costs {
    pub fn of(spec: Spec) -> Result<Self> {
        let code = code::build(spec).map_err(|error| Error::usage(error.0))?;
        let (read, sent): (Vec<f64>, Vec<f64>) = (0..spec.nodes()).map(|lost| node_costs(&*code, lost)).unzip();
        let blocks = (0..spec.data.into()).flat_map(|node| (0..code.row_blocks()).map(move |block| (node, block)));
        let written: Vec<f64> = blocks.map(|(node, block)| 1.0 + code.reach(node, block).len() as f64).collect();
        let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
        Ok(Self {
            elements: code.elements(),
            small_write_blocks: mean(written),
            shards_read: mean(read),
            shards_sent: mean(sent),
        })
    }
}

/// Gives every row the same fields.
fn costs_or_nulls<S: Serializer>(costs: &Option<Costs>, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    match costs {
        Some(costs) => costs.serialize(serializer),
        None => serializer
            .collect_map(["elements", "small_write_blocks", "shards_read", "shards_sent"].map(|field| (field, ()))),
    }
}

#[derive(Serialize)]
struct Row {
    code: String,
    #[serde(flatten, serialize_with = "costs_or_nulls")]
    costs: Option<Costs>,
    bytes_read: Option<u64>,
    bytes_sent: Option<u64>,
    /// To rebuild the largest disk, if it is full.
    hours_onto_new_disk: Option<f64>,
    /// `None` also if the other disks are too few.
    hours_into_free_space: Option<f64>,
    /// Why the code has no such geometry.
    unavailable: Option<String>,
}

#[derive(Serialize)]
struct Comparison {
    data: usize,
    parity: usize,
    /// Of the largest disk.
    disk_bytes: u64,
    disk_sizes: Vec<u64>,
    disk_bytes_per_second: u64,
    usable_bytes: u64,
    codes: Vec<Row>,
    conventional: Row,
    /// The least that any code with this much parity can send.
    cut_set_shards_sent: f64,
    cut_set_bytes_sent: u64,
    advice: String,
}

fn advice(rows: &[Row], data: usize) -> String {
    let costs = |family: Family| rows.iter().find(|row| row.code == family.to_string())?.costs;
    match (costs(Family::Diagonal), costs(Family::Transfer)) {
        (_, Some(transfer)) if transfer.shards_read < data as f64 => {
            "choose diagonal for small writes or for disks on other hosts, and transfer if the disks are local and repair should read least"
        }
        (Some(diagonal), _) if diagonal.shards_sent < data as f64 => "choose diagonal: it has the cheapest small writes, and repair sends less between hosts",
        _ => "choose diagonal: at this geometry no code makes repair cheaper",
    }
    .to_owned()
}

fn print(comparison: &Comparison) {
    let Comparison { data, parity, disk_bytes, usable_bytes, .. } = *comparison;
    let sizes = &comparison.disk_sizes;
    let disks = if sizes.iter().all(|bytes| *bytes == disk_bytes) {
        size(disk_bytes)
    } else {
        sizes.iter().map(|bytes| size(*bytes)).collect::<Vec<_>>().join(", ")
    };
    say(format_args!("{data}+{parity} on disks of {disks}: {} usable with every code\n", size(usable_bytes)));
    let amount = |shards: f64| format!("{} ({shards:.2})", size((shards * disk_bytes as f64) as u64));
    let mut rows =
        vec![["CODE", "l", "BLOCKS PER SMALL WRITE", "READ TO REBUILD A DISK", "SENT"].map(String::from).to_vec()];
    for row in comparison.codes.iter().chain([&comparison.conventional]) {
        let cells = |costs: Costs| {
            vec![
                costs.elements.to_string(),
                format!("{:.2}", costs.small_write_blocks),
                amount(costs.shards_read),
                amount(costs.shards_sent),
            ]
        };
        rows.push([vec![row.code.clone()], row.costs.map_or_else(|| vec!["-".to_owned(); 4], cells)].concat());
    }
    rows.push(["cut-set bound", "", "", "", &amount(comparison.cut_set_shards_sent)].map(String::from).to_vec());
    table(&rows, 1).into_iter().for_each(say);
    say("\nl is the number of elements in a codeword on each disk; figures in brackets are in whole disks");
    let hours = |hours: Option<f64>| hours.map_or("-".to_owned(), |hours| format!("{hours:.1}"));
    let mut times = vec![["HOURS TO REBUILD", "ONTO A NEW DISK", "INTO FREE SPACE"].map(String::from).to_vec()];
    for row in comparison.codes.iter().chain([&comparison.conventional]) {
        times.push(vec![row.code.clone(), hours(row.hours_onto_new_disk), hours(row.hours_into_free_space)]);
    }
    say("");
    table(&times, 1).into_iter().for_each(say);
    say(format_args!(
        "\nthese are the least times for the largest disk, full, at {}/s a disk",
        size(comparison.disk_bytes_per_second)
    ));
    comparison.codes.iter().filter_map(|row| row.unavailable.as_ref()).for_each(say);
    say(&comparison.advice);
}

/// The sizes that the words of `--disk-size` give.
fn parse_sizes(words: &[String]) -> Result<Vec<u64>> {
    let wrong =
        |word: &str, advice: String| Error::usage(format!("invalid value '{}' for --disk-size: {advice}", show(word)));
    let mut sizes = Vec::new();
    for word in words {
        let parts: Vec<&str> = word.split(',').collect();
        // In `1,5T` the comma is meant as a decimal point.
        let is_list =
            parts.iter().all(|part| part.ends_with(char::is_alphabetic)) || parts.iter().all(|part| part.len() > 6);
        for part in if is_list { parts } else { vec![word.as_str()] } {
            sizes.push(parse_size(part).map_err(|advice| wrong(part, advice))?);
        }
    }
    Ok(sizes)
}

/// The number of data shards, and every disk's size.
fn geometry(arguments: &Plan) -> Result<(usize, Vec<u64>)> {
    let sizes = parse_sizes(&arguments.disk_size)?;
    match (arguments.data, &sizes[..]) {
        (Some(data), [each]) => Ok((data, vec![*each; data.saturating_add(arguments.parity).min(DISKS_MAX)])),
        (None, [_]) => Err(Error::usage("give --data, or the sizes of all disks as in --disk-size 8T,8T,4T,4T")),
        (data, _) => {
            let data = data.unwrap_or(default_data(sizes.len(), arguments.parity));
            if !(data.saturating_add(arguments.parity)..=DISKS_MAX).contains(&sizes.len()) {
                return Err(Error::usage(format!(
                    "{data}+{} does not fit {} disks. List more, up to {DISKS_MAX}, or lower --data",
                    arguments.parity,
                    sizes.len()
                )));
            }
            Ok((data, sizes))
        }
    }
}

pub fn plan(arguments: &Plan) -> Result<Exit> {
    let (parity, (data, disk_sizes)) = (arguments.parity, geometry(arguments)?);
    let costs_of =
        |family| Spec::new(family, data, parity, None).map_err(|error| Error::usage(error.0)).and_then(Costs::of);
    let spec = Spec::new(Family::Diagonal, data, parity, None).map_err(|error| Error::usage(error.0))?;
    let usable_bytes = usable_bytes(spec, disk_sizes.clone());
    let disk_bytes = disk_sizes.iter().copied().max().unwrap_or(0);
    // A disk holds at most one shard of each chunk.
    let disk_hours = disk_bytes.min(usable_bytes / data as u64) as f64 / arguments.disk_speed as f64 / 3600.0;
    let survivors = disk_sizes.len() - 1;
    let hours_onto_new_disk = |costs: &Costs| disk_hours * (costs.shards_read / survivors as f64).max(1.0);
    let hours_into_free_space = |costs: &Costs| disk_hours * (costs.shards_read + 1.0) / survivors as f64;
    let bytes = |shards: f64| (shards * disk_bytes as f64) as u64;
    let row = |code: String, costs: Result<Costs>| Row {
        code,
        bytes_read: costs.as_ref().ok().map(|costs| bytes(costs.shards_read)),
        bytes_sent: costs.as_ref().ok().map(|costs| bytes(costs.shards_sent)),
        hours_onto_new_disk: costs.as_ref().ok().map(hours_onto_new_disk),
        hours_into_free_space: costs.as_ref().ok().filter(|_| survivors >= spec.nodes()).map(hours_into_free_space),
        unavailable: costs.as_ref().err().map(Error::to_string),
        costs: costs.ok(),
    };
    let codes: Vec<Row> = Family::ALL.into_iter().map(|family| row(family.to_string(), costs_of(family))).collect();
    let conventional = Costs {
        elements: 1,
        small_write_blocks: 1.0 + parity as f64,
        shards_read: data as f64,
        shards_sent: data as f64,
    };
    let cut_set_shards_sent = (data + parity - 1) as f64 / parity as f64;
    let comparison = Comparison {
        data,
        parity,
        disk_bytes,
        disk_sizes,
        disk_bytes_per_second: arguments.disk_speed,
        usable_bytes,
        advice: advice(&codes, data),
        codes,
        conventional: row("conventional".to_owned(), Ok(conventional)),
        cut_set_shards_sent,
        cut_set_bytes_sent: bytes(cut_set_shards_sent),
    };
    if arguments.json {
        say_json(&comparison)
    } else {
        print(&comparison)
    }
    Ok(Exit::Done)
}
