//! `reserv plan` and `chrreq --auto`, on traces and real media files.

use reserv_tests::{LoopDisk, Run, Scratch, binary, quoted, sh};
use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

const PROFILE: &str = "rpm = 6000
seek = [{ distance = 0, ms = 2 }, { distance = 1, ms = 2 }]
zones = [{ bytes = 200e3, bytes_per_second = 10e6 }, { bytes = 200e3, bytes_per_second = 5e6 }]
";

/// A folder with a profile and two traces.
fn library() -> Scratch {
    let folder = Scratch::new();
    fs::write(folder.join("disk.toml"), PROFILE).unwrap();
    fs::write(folder.join("a.csv"), "time,bytes\n0,40000\n1,80000\n2,10000\n").unwrap();
    fs::write(folder.join("b.csv"), "0,100000\n1,50000\n").unwrap();
    folder
}

fn plan(folder: &Path, args: &str) -> Command {
    let mut command = Command::new(binary("reserv"));
    command.current_dir(folder).arg("plan").args(args.split(' '));
    command
}

fn json(command: &mut Command) -> Value {
    serde_json::from_str(&command.arg("--json").succeeds()).unwrap()
}

fn column(list: &Value, key: &str) -> Vec<u64> {
    list.as_array().unwrap().iter().map(|entry| entry[key].as_u64().unwrap()).collect()
}

#[test]
fn a_plan_follows_the_papers_equations() {
    let folder = library();
    let nctt = json(&mut plan(&folder, "--disk disk.toml --zipf 0 a.csv b.csv"));
    let a = &nctt["titles"][0];
    assert_eq!(column(&nctt["zones"], "bytes_per_second"), [10_000_000, 5_000_000]);
    assert_eq!(column(&a["blocks"], "bytes"), [40_000, 80_000, 10_000]);
    assert_eq!(column(&a["blocks"], "zone"), [1, 0, 1]);
    assert_eq!((a["name"].as_str(), a["max_transfer_ms"].as_f64()), (Some("a.csv"), Some(8.0)));
    assert_eq!(column(&nctt["titles"], "buffer_bytes"), [120_000, 150_000]);
    // A stream takes a seek of 2 ms, a rotation of 10 ms and a transfer of 8 or 10 ms.
    assert_eq!(nctt["streams"], 1000 / 21);

    let short = json(&mut plan(&folder, "--disk disk.toml --zipf 0 --buffer 1350kB a.csv b.csv"));
    assert_eq!((short["streams"].as_u64(), short["limit"].as_str()), (Some(10), Some("buffer")));
    let striped = json(&mut plan(&folder, "--disk disk.toml --zipf 0 --disks 2 a.csv b.csv"));
    assert_eq!(striped["streams"], 1000 / 21 * 2);
    assert_eq!(column(&striped["titles"][1]["blocks"], "disk"), [1, 0]);
}

#[test]
fn the_table_compares_every_scheme_and_owns_up_to_interpolation() {
    let table = plan(&library(), "--disk ibm-dfms a.csv b.csv").succeeds();
    for expected in ["\nnctt ", "\nlinear ", "\nsh ", "\ncrt ", "\nbest ", "lower bound", "interpolated"] {
        assert!(table.contains(expected), "{table}");
    }
}

#[test]
fn files_from_a_spreadsheet_plan_like_clean_ones() {
    let folder = library();
    let save = |name: &str, text: &str| {
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        fs::write(folder.join(name), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            .unwrap();
    };
    fs::write(folder.join("views.csv"), "a.csv,1\nb.csv,3\n").unwrap();
    let run = || json(&mut plan(&folder, "--disk disk.toml --popularity views.csv ."));
    let clean = run();
    assert_eq!(clean["titles"][1]["popularity"], 0.75);
    save("disk.toml", PROFILE);
    save("a.csv", "Film A\nZeit;Bytes\n0,0;40000;\n\n1,0;80000;\n2,5;10000;\n");
    save("views.csv", "b\t75%\na\t25%\n");
    assert_eq!(run(), clean);
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let folder = library();
    fs::write(folder.join("bad.csv"), "0,1\n1,lots\n").unwrap();
    fs::write(folder.join("bad.mkv"), [0; 100]).unwrap();
    fs::write(folder.join("film.nfo"), "<?xml version='1.0'?><movie/>").unwrap();
    for (args, status, cause) in [
        ("--disk disk.toml --svg film.nfo a.csv", 1, "film.nfo exists and is not an SVG"),
        ("--disk disk.toml a.csv bad.csv", 1, "bad.csv: line 2"),
        ("--disk disk.toml bad.mkv bad.csv", 1, "bad.mkv: ffprobe cannot read it"),
        ("--disk disk.toml a.csv b.csv b.csv", 1, "(30000 bytes) too large"),
        ("--disk disk.toml missing.csv", 1, "missing.csv"),
        ("--disk ibm a.csv", 1, "ibm-dfms, modern"),
        ("--disk disk.toml --svg a.csv b.csv", 1, "a.csv exists and is not an SVG"),
        ("--disk disk.toml --round 0 a.csv", 2, "0.01 to 600"),
        ("a.csv", 2, "--disk"),
    ] {
        let message = plan(&folder, args).fails_with(status);
        assert!(message.contains(cause), "{args}: {message}");
    }
}

#[test]
fn the_picture_shows_a_titles_name_as_text() {
    let folder = library();
    fs::rename(folder.join("b.csv"), folder.join("<b>&\x1b.csv")).unwrap();
    plan(&folder, "--disk disk.toml --svg plan.svg .").succeeds();
    let svg = fs::read_to_string(folder.join("plan.svg")).unwrap();
    assert!(["Zone map", "Zipf skew", "buffer size", "&lt;b&gt;&amp;"].iter().all(|text| svg.contains(text)));
    assert!(!svg.contains("<b>") && !svg.contains('\x1b'));
}

#[test]
fn a_media_file_and_its_trace_get_the_same_plan_and_the_same_tag() {
    let folder = library();
    sh(format!(
        "cd {}; ffmpeg -v error -f lavfi -i testsrc=d=6:s=160x120 -c:v mpeg4 -bf 2 file:-a:b.mp4
         ffprobe -v error -show_entries packet=dts_time,size -of csv file:-a:b.mp4 > trace.txt",
        quoted(&*folder)
    ));
    let both = plan(&folder, "--disk modern --json -- -a:b.mp4 trace.txt").succeeds();
    let titles = &serde_json::from_str::<Value>(&both).unwrap()["titles"];
    let [media, trace] = [0, 1].map(|title| column(&titles[title]["blocks"], "bytes"));
    assert_eq!((media.len(), &media), (6, &trace));

    let tag = |file: &str, args: &[&str]| {
        Command::new(binary("chrreq")).arg("--auto").args(args).arg(folder.join(file)).succeeds();
        String::from_utf8(xattr::get(folder.join(file), "user.resource_req").unwrap().unwrap()).unwrap()
    };
    assert_eq!(tag("-a:b.mp4", &[]), tag("trace.txt", &[]));
    // 150 kB within 1 s and a buffer of 2 s; then 100 kB at once within 0.5 s.
    assert_eq!((tag("b.csv", &[]), tag("b.csv", &["--buffer", "0.5"])), ("400".into(), "1600".into()));
}

#[test]
fn measuring_leaves_a_device_unchanged_and_writes_a_profile_that_plans() {
    let folder = library();
    let disk = LoopDisk::new(32);
    let device = quoted(disk.device());
    let before = sh(format!("umount {device}; cksum < {device}"));
    plan(&folder, "measure --zones 4 -o measured.toml").arg(disk.device()).succeeds();
    assert_eq!(sh(format!("cksum < {device}")), before);
    let planned = json(&mut plan(&folder, "--disk measured.toml a.csv"));
    assert_eq!(column(&planned["zones"], "bytes"), [8 << 20; 4]);
    assert!(column(&planned["zones"], "bytes_per_second").iter().all(|&rate| rate > 10_000));
}
