//! `reserv aqm`, as a user runs it.

use std::fs;
use std::process::Command;

use reserv_tests::{Run, Scratch, binary};
use serde_json::Value;

/// Ten packets a second into a link that carries five.
const HALVED: &str = "duration = \"100s\"\ndiscipline = \"fifo limit=1\"\n[[link]]\nrate = \"40 kbit/s\"\n\
                      [[class]]\nname = \"café\"\nrate = 80\nsize = 1000\njitter = 0\n";

fn aqm(words: &[&str]) -> Command {
    let mut command = Command::new(binary("reserv"));
    command.arg("aqm").args(words);
    command
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&command.arg("--json").succeeds()).unwrap()
}

#[test]
fn a_listed_scenario_can_be_shown_saved_and_run_as_a_file() {
    let list = aqm(&["list"]).succeeds();
    for name in ["spred-shortage", "diffred-voice", "dared-two-class", "swift-three-sources"] {
        assert!(list.lines().any(|line| line.starts_with(name)), "{list}");
    }
    let folder = Scratch::new();
    fs::write(folder.join("mine.toml"), aqm(&["show", "spred-shortage"]).succeeds()).unwrap();
    let mine = json(aqm(&["run", "mine.toml"]).current_dir(&folder));
    assert_eq!(mine, json(&mut aqm(&["run", "spred-shortage"])));
    assert_ne!(mine["classes"], json(&mut aqm(&["run", "spred-shortage", "--seed", "2"]))["classes"]);
    let fifo = json(&mut aqm(&["run", "spred-shortage", "--discipline", "fifo"]));
    assert!(mine["classes"][0]["lost"] == 0 && fifo["classes"][0]["lost"] != 0);
}

#[test]
fn the_figures_match_arithmetic_however_the_file_was_saved() {
    let folder = Scratch::new();
    let windows = format!("\u{feff}{}", HALVED.replace('\n', "\r\n"));
    for bytes in [HALVED.into(), windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()] {
        fs::write(folder.join("s.toml"), bytes).unwrap();
        // Of packets lost in a steady pattern, this many follow another loss.
        for (rate, lost, conditional) in [("40", 500.0, 0.0), ("20", 750.0, 2.0 / 3.0)] {
            let report = json(aqm(&["run", "s.toml", "--rate", rate]).current_dir(&folder));
            let class = &report["classes"][0];
            let near = |key: &str, wanted: f64, by| (class[key].as_f64().unwrap() - wanted).abs() <= by;
            assert!(class["name"] == "café" && class["sent"] == 1000, "{class}");
            assert!(near("lost", lost, 2.0) && near("conditional_loss", conditional, 0.01), "{class}");
        }
    }
}

#[test]
fn a_mistake_is_named() {
    let folder = Scratch::new();
    for (from, to, complaint) in [
        ("size", "sise", "line 8: unknown key `sise`; the nearest known key is `size`"),
        ("\"100s\"", "100", "line 1: expected a time with its unit"),
        ("40 kbit/s", "2mb", "it could mean"),
        ("limit=1", "limit=0", "line 2: `limit=0`"),
        ("rate = 80", "rate = \"900Gbit\"", "shorten the duration"),
        ("rate = 80", "", "class `café`: its source needs `rate`"),
        ("duration", "version = 2\nduration", "version 2"),
    ] {
        fs::write(folder.join("s.toml"), HALVED.replace(from, to)).unwrap();
        let error = aqm(&["run", "s.toml"]).current_dir(&folder).fails_with(1);
        assert!(error.contains("s.toml") && error.contains(complaint), "{error}");
    }
    assert!(aqm(&["run", "spred-shortge"]).fails_with(2).contains("`spred-shortage`"));
    assert!(aqm(&["run", "spred-shortage", "--discipline", "red p=9"]).fails_with(2).contains("p=9"));
}

#[test]
fn a_class_name_stays_text_in_the_table_and_the_picture() {
    let folder = Scratch::new();
    fs::write(folder.join("s.toml"), HALVED.replace("café", "<script>&\\u001b[2J")).unwrap();
    let table = aqm(&["run", "s.toml", "--svg", "s.svg"]).current_dir(&folder).succeeds();
    let picture = fs::read_to_string(folder.join("s.svg")).unwrap();
    assert!(table.contains("<script>&\\u{1b}[2J") && picture.contains("&lt;script&gt;&amp;\\u{1b}[2J"));
    assert!(picture.contains("throughput") && !picture.contains("<script"));
    aqm(&["run", "s.toml", "--svg", "./s.toml"]).current_dir(&folder).fails_with(2);
}
