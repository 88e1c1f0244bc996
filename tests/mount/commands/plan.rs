//! `mendfs plan`.

use serde_json::{Value, json};

use crate::harness::{CODES, Pool, Scratch};

fn plan(options: &str) -> Value {
    Scratch::new().sh(&format!("mendfs plan --json {options}")).ok().json()
}

#[test]
fn it_has_the_papers_figures_beside_conventional_decoding_and_the_bound() {
    let found = plan("--data 4 --parity 2 --disk-size 8T");
    let row = |row: &Value| json!([row["code"], row["elements"], row["small_write_blocks"], row["shards_read"]]);
    assert_eq!(row(&found["codes"][0]), json!(["diagonal", 64, 3.0, 5.0]));
    assert_eq!(row(&found["codes"][1]), json!(["transfer", 4, 3.5, 3.0]));
    assert_eq!(row(&found["codes"][2]), json!(["rs", 64, 3.0, 5.0]));
    assert_eq!(row(&found["conventional"]), json!(["conventional", 1, 3.0, 4.0]));
    let bytes = json!([found["usable_bytes"], found["codes"][0]["bytes_sent"], found["cut_set_bytes_sent"]]);
    assert_eq!(bytes, json!([32u64 << 40, 20u64 << 40, 20u64 << 40]));

    let wide = plan("--data 10 --parity 4")["codes"].take();
    assert!(wide[2]["unavailable"].as_str().unwrap().contains("limit is 512"));
    assert!(wide[2].as_object().unwrap().keys().eq(wide[0].as_object().unwrap().keys()));
    let scratch = Scratch::new();
    let text = scratch.sh("mendfs plan --data 4 --parity 2 --disk-size 8T");
    text.ok().says("32.00 TiB usable").says("20.00 TiB (2.50)").says("cut-set bound").says("\nchoose diagonal");
    scratch.sh("mendfs plan --data 3 --parity 1").ok().says("no code makes repair cheaper");
}

#[test]
fn its_figures_are_those_of_real_repairs() {
    let planned = plan("--data 4 --parity 2");
    for (code, planned) in CODES.into_iter().zip(planned["codes"].as_array().unwrap()) {
        let mut pool = Pool::new(6, &format!("--code {code}"));
        pool.mount();
        pool.sh("head -c 64M /dev/urandom > mnt/file").ok();
        pool.unmount();
        let repair = |disk: usize| {
            pool.wipe(disk);
            pool.run(&format!("repair --json --onto d{disk}")).ok().json()
        };
        let reports: Vec<Value> = (0..6).map(repair).collect();
        let sum = |field: &str| reports.iter().map(|report| report[field].as_f64().unwrap()).sum::<f64>();
        for (measured, figure) in [("bytes_read", "shards_read"), ("bytes_transferred", "shards_sent")] {
            let (measured, figure) = (sum(measured) / sum("bytes_rebuilt"), planned[figure].as_f64().unwrap());
            assert!((measured / figure - 1.0).abs() < 0.01, "{code}: {measured}, planned {figure}");
        }
    }
}

#[test]
fn it_takes_mixed_sizes_and_gives_the_hours_of_a_repair() {
    let scratch = crate::harness::Scratch::new();
    let words = "--data 4 --disk-size 4TB,4TB,4TB,4TB,8TB,8TB,8TB,8TB --disk-speed 100MB/s";
    let plan = scratch.sh(&format!("mendfs plan --json {words}")).ok().json();
    assert_eq!(plan["usable_bytes"], 32_000_000_000_000_u64);
    let hours = plan["codes"][0]["hours_onto_new_disk"].as_f64().unwrap();
    assert!((hours - 22.2).abs() < 0.1, "{hours}");
    scratch.sh("mendfs plan --data 4 --disk-size 1,5T").exits(2).says("1.5T");
}
