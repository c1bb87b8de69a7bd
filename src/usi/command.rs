//! How another engine is started: in its own folder, as GUIs start it, and with the user's relative
//! paths still meaning what they meant where they were typed.

use std::path::{self, Path, PathBuf};

use crate::support::files::{identity, parent};
use crate::support::shell;

/// Programs that run the file which they are given. That file is the engine.
const INTERPRETERS: [&str; 16] = [
    "sh",
    "bash",
    "dash",
    "zsh",
    "cmd",
    "powershell",
    "pwsh",
    "py",
    "python",
    "pypy",
    "node",
    "ruby",
    "perl",
    "java",
    "mono",
    "wine",
];

/// The extensions that mark a bare name as a file that the engine is to write.
const LOG_EXTENSIONS: [&str; 10] =
    ["log", "txt", "out", "csv", "tsv", "json", "jsonl", "csa", "kif", "sfen"];

/// The program, arguments and working folder of another engine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EngineCommand {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    /// The folder to start in. `None` stays in ours, as for a launcher such as `ssh`, which does
    /// not show where the engine is.
    pub folder: Option<PathBuf>,
    /// Our own folder.
    base: PathBuf,
}

impl EngineCommand {
    /// Reads the COMMAND of `usi:COMMAND`, as typed in the folder `base`.
    pub fn parse(command: &str, base: &Path) -> Result<Self, String> {
        // A path is taken whole, spaces and backslashes included.
        let words = if program_at(base.join(command)).is_file() {
            vec![command.into()]
        } else {
            shell::split(command).map_err(|cause| format!("is not a command: {cause}"))?
        };
        let (name, arguments) = words.split_first().ok_or("is empty; write usi:COMMAND")?;
        let on_path = which::which(name).ok().filter(|_| !name.contains(path::is_separator));
        let is_on_path = on_path.is_some();
        let program = on_path.unwrap_or_else(|| program_at(base.join(name)));
        let engine = if is_interpreter(&program) {
            find_script(arguments, base)
        } else {
            let may_be_launcher = is_on_path && !arguments.is_empty();
            (program.exists() && !may_be_launcher).then(|| program.clone())
        };
        let folder = engine.map(|engine| parent(&engine).to_owned());
        let folder = folder.filter(|folder| identity(folder) != identity(base));
        let mut parsed = Self { program, arguments: Vec::new(), folder, base: base.to_owned() };
        parsed.arguments = arguments.iter().map(|argument| parsed.argument(argument)).collect();
        Ok(parsed)
    }

    fn argument(&self, text: &str) -> String {
        match text.split_once('=') {
            Some((flag, value)) if !self.base.join(text).exists() => {
                format!("{flag}={}", self.value(value))
            }
            _ if text.starts_with('-') => text.into(),
            _ => self.value(text),
        }
    }

    /// `text` as the engine must be given it. A relative path becomes absolute, unless only the
    /// engine's folder has such a file.
    pub fn value(&self, text: &str) -> String {
        let path = Path::new(text);
        // On Windows a switch such as `/t` is relative too, but has a root.
        let Some(folder) = self.folder.as_ref().filter(|_| !path.has_root() && !text.is_empty())
        else {
            return text.into();
        };
        let ours = self.base.join(path);
        let is_log =
            path.extension().is_some_and(|end| LOG_EXTENSIONS.iter().any(|known| end == *known));
        let is_new_file = (is_log || text.contains(path::is_separator))
            && parent(&ours).is_dir()
            && !folder.join(path).exists();
        if ours.exists() || is_new_file { ours.to_string_lossy().into() } else { text.into() }
    }
}

/// The program that `path` names. On Windows, it may lack an extension such as `.exe` or `.bat`.
fn program_at(path: PathBuf) -> PathBuf {
    which::which(&path).unwrap_or(path)
}

/// Whether `program` is one of the [`INTERPRETERS`], in any version.
fn is_interpreter(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let stem =
        name.trim_end_matches(".exe").trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    INTERPRETERS.contains(&stem)
}

/// The file that an interpreter with these `arguments` runs. `None` for inline code or a module.
fn find_script(arguments: &[String], base: &Path) -> Option<PathBuf> {
    arguments
        .iter()
        .take_while(|argument| !["-c", "-e", "-m"].contains(&argument.as_str()))
        .map(|argument| base.join(argument))
        .find(|script| script.is_file())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_engine_gets_its_own_folder_and_our_paths() {
        let base = tempfile::tempdir().unwrap();
        let base = base.path();
        fs::create_dir(base.join("engines")).unwrap();
        for file in ["engines/e", "engines/e.py", "engines/own.bin", "net"] {
            fs::write(base.join(file), "").unwrap();
        }
        let absolute = |name: &str| base.join(name).to_string_lossy().into_owned();
        let command =
            EngineCommand::parse("engines/e net --net=net -v 0.5 own.bin new.log host.local", base)
                .unwrap();
        assert_eq!(command.folder, Some(base.join("engines")));
        let with_flag = format!("--net={}", absolute("net"));
        assert_eq!(
            command.arguments,
            [
                &absolute("net"),
                &with_flag,
                "-v",
                "0.5",
                "own.bin",
                &absolute("new.log"),
                "host.local"
            ]
        );

        assert_eq!(EngineCommand::parse("engines/e /t:4", base).unwrap().arguments, ["/t:4"]);

        let script = EngineCommand::parse("python3 -X utf8 engines/e.py", base).unwrap();
        assert_eq!(script.folder, Some(base.join("engines")));
        assert_eq!(script.arguments, ["-X", "utf8", &absolute("engines/e.py")]);
        let inline = EngineCommand::parse("sh -c 'cat net'", base).unwrap();
        assert_eq!(inline.folder, None);
    }
}
