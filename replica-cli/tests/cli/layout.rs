//! Each crate lists its modules so that each uses only those before it.

use std::fs;
use std::path::{Path, PathBuf};

const ROOTS: [&str; 4] = [
    "replica-cache/src/lib.rs",
    "host-runtime/src/lib.rs",
    "replica-server/src/lib.rs",
    "replica-cli/src/main.rs",
];

fn files_below(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_below(&entry.unwrap().path())).collect(),
        Err(_) if path.exists() && path.extension().is_some_and(|it| it == "rs") => {
            vec![path.into()]
        }
        Err(_) => Vec::new(),
    }
}

/// The names that a file takes from the root of its crate, which is `depth` modules up.
fn uses(source: &str, depth: usize) -> Vec<String> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    // In a file's own tests, `super` is one module nearer.
    let code: String = code.take_while(|line| *line != "mod tests {").collect();
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let first_name = |path: &str| {
        let length = path.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(path.len());
        path[..length.max(1)].to_owned()
    };
    code.split("crate::").skip(1).map(first_name).collect()
}

/// Each use of a later module, or of a name that the root exports, which would hide its module.
fn uses_out_of_order(root: &Path) -> Vec<String> {
    let (text, folder) = (fs::read_to_string(root).unwrap(), root.parent().unwrap());
    let declarations = text.lines().map(|line| line.trim_start_matches("pub "));
    let modules: Vec<_> =
        declarations.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    assert!(modules.len() > 1, "{} lists no modules", root.display());

    let mut found = Vec::new();
    for (position, module) in modules.iter().enumerate().filter(|it| !it.1.ends_with("_tests")) {
        let paths = [folder.join(module), folder.join(module).with_extension("rs")];
        for file in paths.iter().flat_map(|path| files_below(path)) {
            let depth = file.strip_prefix(folder).unwrap().iter().count()
                - usize::from(file.ends_with("mod.rs"));
            let names = uses(&fs::read_to_string(&file).unwrap(), depth).into_iter();
            let later = names.filter(|name| !modules[..=position].contains(&name.as_str()));
            found.extend(later.map(|name| format!("{} uses crate::{name}", file.display())));
        }
    }
    found
}

#[test]
fn each_module_uses_only_those_before_it() {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let found: Vec<_> =
        ROOTS.iter().flat_map(|root| uses_out_of_order(&workspace.join(root))).collect();
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_use_of_a_later_module_is_found_however_it_is_written() {
    for line in ["crate::late::A", "super::late::A", "crate::{late::A, early}", "crate::A"] {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text: &str| fs::write(folder.path().join(name), text).unwrap();
        write("lib.rs", "mod early;\nmod late;\npub use self::late::A;\n");
        write("early.rs", &format!("use {line};\n"));
        write("late.rs", "use crate::early::B;\n");
        assert_eq!(uses_out_of_order(&folder.path().join("lib.rs")).len(), 1, "{line}");
    }
}
