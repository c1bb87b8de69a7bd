//! The rules that keep `src/` in layers, checked on its text.

use std::fs;
use std::path::Path;

/// One source file, without its comments and its tests.
struct Source {
    /// Below `src/`, with forward slashes.
    path: String,
    code: String,
}

impl Source {
    fn new(path: &str, text: &str) -> Self {
        let product = ["mod tests {", "mod testing {"]
            .iter()
            .fold(text, |text, start| text.split(start).next().unwrap());
        let lines: Vec<&str> =
            product.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        Self { path: path.into(), code: lines.join("\n") }
    }

    fn layer(&self) -> &str {
        self.path.split(['/', '.']).next().unwrap()
    }

    /// The first name of each path that starts at the crate's root, be it through `crate` or `super`.
    fn roots(&self) -> Vec<&str> {
        let depth = self.path.trim_end_matches("/mod.rs").split('/').count();
        let mut roots = Vec::new();
        for prefix in ["crate::".to_owned(), "super::".repeat(depth)] {
            for (at, _) in self.code.match_indices(&prefix) {
                let rest = &self.code[at + prefix.len()..];
                let paths = match rest.strip_prefix('{') {
                    Some(group) => group.split('}').next().unwrap().split(',').collect(),
                    None => vec![rest],
                };
                roots.extend(paths.into_iter().map(first_name));
            }
        }
        roots
    }
}

fn first_name(path: &str) -> &str {
    path.trim().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path))
        .unwrap()
        .replace("\r\n", "\n")
}

/// The modules of lib.rs, in its order.
fn layers() -> Vec<String> {
    let name = |line: &str| {
        Some(line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?.into())
    };
    read("src/lib.rs").lines().filter_map(name).collect()
}

fn sources() -> Vec<Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = Vec::new();
    for entry in walkdir::WalkDir::new(&root) {
        let entry = entry.unwrap();
        let path = entry.path().strip_prefix(&root).unwrap().to_str().unwrap().replace('\\', "/");
        let is_test = ["tests.rs", "/tests/", "testing.rs"].iter().any(|part| path.contains(part));
        if path.ends_with(".rs") && !is_test && path != "lib.rs" && !path.starts_with("bin/") {
            sources.push(Source::new(&path, &read(&format!("src/{path}"))));
        }
    }
    assert!(sources.len() > 100);
    sources
}

/// What `source` takes from a later layer, or through one of the root's re-exports.
fn upward_imports<'a>(source: &'a Source, layers: &[String]) -> Vec<&'a str> {
    let own = layers.iter().position(|layer| layer == source.layer()).unwrap();
    source
        .roots()
        .into_iter()
        .filter(|root| !layers[..=own].iter().any(|layer| layer == root))
        .collect()
}

#[test]
fn each_layer_imports_only_from_those_before_it() {
    let layers = layers();
    for source in sources() {
        assert_eq!(upward_imports(&source, &layers), [""; 0], "in {}", source.path);
    }
}

#[test]
fn every_way_of_importing_upward_is_seen() {
    for (path, code, found) in [
        ("data/filter.rs", "use crate::play::Elo;", "play"),
        ("data/filter.rs", "use crate::{shogi, report};", "report"),
        ("data/filter.rs", "super::super::cli::main();", "cli"),
        ("data/mod.rs", "use super::train;", "train"),
        ("data/mod.rs", "use crate::Engine;", "Engine"),
    ] {
        assert_eq!(upward_imports(&Source::new(path, code), &layers()), [found]);
    }
}

#[test]
fn the_docs_list_the_layers_in_their_order() {
    let folder = |line: &str| Some(line.strip_prefix("| `")?.split_once("/` |")?.0.to_owned());
    let listed: Vec<String> = read("docs/architecture.md").lines().filter_map(folder).collect();
    let folders: Vec<String> = layers().into_iter().filter(|layer| layer != "fuzz").collect();
    assert_eq!(listed, folders);
}

#[test]
fn only_the_command_line_prints() {
    for source in sources().iter().filter(|source| source.layer() != "cli") {
        for word in ["print!(", "println!(", "dbg!(", "io::stdout", "io::stderr", "ProgressBar"] {
            assert!(!source.code.contains(word), "{word} in {}", source.path);
        }
    }
}

#[test]
fn only_the_command_line_names_flags_and_commands() {
    // These two speak to Slurm's programs, in their flags.
    let is_exempt = |source: &Source| {
        ["cli", "fuzz"].contains(&source.layer())
            || ["selfplay/slurm.rs", "selfplay/cluster.rs"].contains(&&*source.path)
    };
    for source in sources().iter().filter(|source| !is_exempt(source)) {
        let is_flag = |(at, _): (usize, &str)| {
            source.code[at + 2..].starts_with(|c: char| c.is_ascii_lowercase())
        };
        assert!(!source.code.match_indices("--").any(is_flag), "a flag in {}", source.path);
        assert!(!source.code.contains("`keiko "), "a command in {}", source.path);
    }
}

/// A callback from a low layer into the terminal would be a way round the order.
#[test]
fn the_terminal_only_shows_things() {
    let terminal = Source::new("cli/terminal.rs", &read("src/cli/terminal.rs"));
    assert!(terminal.roots().iter().all(|&root| root == "support"), "{:?}", terminal.roots());
}
