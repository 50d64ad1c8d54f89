//! The daemon's modules have no circle: each uses only those that lib.rs lists after it.

use std::fs;
use std::path::Path;

fn text_below(folder: &Path) -> String {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_none_or(|kind| kind == "rs") && !path.ends_with("bpf"))
        .map(|path| if path.is_dir() { text_below(&path) } else { fs::read_to_string(path).unwrap() })
        .collect()
}

#[test]
fn a_module_uses_only_those_below_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let modules: Vec<&str> =
        root.lines().filter_map(|line| line.strip_suffix(';')?.rsplit(' ').next()).collect();
    let mut uses = 0;
    for (index, module) in modules.iter().enumerate() {
        for after in text_below(&source.join(module)).split("crate::").skip(1) {
            let is_boundary = |c: char| !c.is_alphanumeric() && c != '_';
            let used: Vec<&str> = match after.strip_prefix('{') {
                Some(list) => list.split('}').next().unwrap().split(',').collect(),
                None => vec![after],
            };
            for name in used.iter().filter_map(|path| path.trim().split(is_boundary).next()) {
                assert!(modules[index..].contains(&name), "{module} uses {name}");
                uses += 1;
            }
        }
    }
    assert!(uses > 100);
}
