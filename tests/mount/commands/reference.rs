//! `--help`, the man pages and docs/commands.md leave nothing out.

use serde_json::Value;

use super::pool_with_file;
use crate::harness::Scratch;

const REFERENCE: &str = include_str!("../../../docs/commands.md");

/// The commands that the help of `mendfs WORDS` lists.
fn verbs_of(scratch: &Scratch, words: &str) -> Vec<String> {
    let help = scratch.sh(&format!("mendfs {words} --help"));
    let lines = help.ok().says("Example").stdout.lines().skip_while(|line| *line != "Commands:").skip(1);
    let verbs = lines.map_while(|line| line.split_whitespace().next()).filter(|verb| *verb != "help");
    verbs.map(|verb| format!("{words} {verb}").trim().to_owned()).collect()
}

fn verbs(scratch: &Scratch) -> Vec<String> {
    let verbs = [verbs_of(scratch, ""), verbs_of(scratch, "snapshot")].concat();
    assert!(verbs.len() > 20);
    verbs
}

#[test]
fn every_command_has_an_example_a_man_page_and_its_options_in_the_reference() {
    let scratch = Scratch::new();
    scratch.sh("mendfs manuals .; bash -n mendfs.bash; test -s _mendfs -a -s mendfs.fish").ok();
    for verb in verbs(&scratch) {
        let (help, command) = (scratch.sh(&format!("mendfs {verb} --help")), format!("mendfs {verb} "));
        let (usage, example) = help.ok().stdout.split_once("\nExample").unwrap();
        assert!(example.contains(&command) && REFERENCE.contains(&command), "{verb}");
        let is_option = |word: &&str| word.starts_with("--") && *word != "--help";
        for option in usage.split_whitespace().filter(is_option) {
            assert!(REFERENCE.contains(option), "{option}");
        }
        assert!(example.split_whitespace().filter(is_option).all(|option| usage.contains(option)));
        let page = format!("mendfs-{}.1", verb.replace(' ', "-"));
        assert_eq!(scratch.sh(&format!("man --warnings -l {page}")).ok().says("Example").stderr, "");
    }
}

fn assert_fields_are_listed(value: &Value) {
    for (field, inner) in value.as_object().into_iter().flatten() {
        assert!(REFERENCE.contains(&format!("`{field}`")), "{field}");
        assert_fields_are_listed(inner);
    }
    value.as_array().into_iter().flatten().for_each(assert_fields_are_listed);
}

#[test]
fn every_json_field_and_metric_is_in_the_reference() {
    let pool = pool_with_file();
    pool.wipe(0);
    pool.run("snapshot create").ok();
    for words in ["repair --onto d0", "snapshot list", "scrub", "convert", "extract --to out", "status"] {
        assert_fields_are_listed(&pool.run(&format!("{words} --json")).ok().json());
    }
    assert_fields_are_listed(&pool.sh("mendfs plan --json --data 4 --parity 2").json());
    let metrics = pool.run("status --prometheus");
    for name in metrics.ok().stdout.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(REFERENCE.contains(&format!("`{name}`")), "{name}");
    }
}
