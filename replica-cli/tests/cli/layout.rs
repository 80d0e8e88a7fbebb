//! Each crate, and each group of the host, lists its modules so that each uses only those before it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const ROOTS: &[&str] = &[
    "replica-cache/src/lib.rs",
    "wasm-tracking/src/lib.rs",
    "host-runtime/src/lib.rs",
    "host-runtime/src/engine/mod.rs",
    "host-runtime/src/ic/mod.rs",
    "host-runtime/src/caching/mod.rs",
    "replica-trace/src/lib.rs",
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

/// The names that a file takes from `root`, such as `crate::ic::`, which is `depth` modules up.
fn uses(source: &str, root: &str, depth: usize) -> Vec<String> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    // In a file's own tests, `super` is one module nearer.
    let code: String = code.take_while(|line| *line != "mod tests {").collect();
    let code = code.replace(&"super::".repeat(depth), root);
    let first_name = |path: &str| {
        let length = path.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(path.len());
        path[..length.max(1)].to_owned()
    };
    code.split(root).skip(1).map(first_name).collect()
}

/// Each use of a later module, or of a name that the root exports, which would hide its module.
fn uses_out_of_order(root: &Path) -> Vec<String> {
    let (text, folder) = (fs::read_to_string(root).unwrap(), root.parent().unwrap());
    let declarations = text.lines().map(|line| line.trim_start_matches("pub "));
    let modules: Vec<_> =
        declarations.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    assert!(modules.len() > 1, "{} lists no modules", root.display());

    let prefix = match root.ends_with("mod.rs") {
        true => format!("crate::{}::", folder.file_name().unwrap().display()),
        false => "crate::".to_owned(),
    };
    let mut found = Vec::new();
    for (position, module) in modules.iter().enumerate().filter(|it| !it.1.ends_with("_tests")) {
        let paths = [folder.join(module), folder.join(module).with_extension("rs")];
        for file in paths.iter().flat_map(|path| files_below(path)) {
            let depth = file.strip_prefix(folder).unwrap().iter().count()
                - usize::from(file.ends_with("mod.rs"));
            let names = uses(&fs::read_to_string(&file).unwrap(), &prefix, depth).into_iter();
            let later = names.filter(|name| !modules[..=position].contains(&name.as_str()));
            found.extend(later.map(|name| format!("{} uses {prefix}{name}", file.display())));
        }
    }
    found
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn each_module_uses_only_those_before_it() {
    let found: Vec<_> =
        ROOTS.iter().flat_map(|root| uses_out_of_order(&workspace().join(root))).collect();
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

#[test]
fn a_use_of_a_later_module_of_a_group_is_found_too() {
    let lines = ["crate::ic::late::A", "super::late::A", "crate::ic::{late::A}", "crate::other::A"];
    let found = lines.map(|line| {
        let folder = tempfile::tempdir().unwrap();
        let group = folder.path().join("ic");
        fs::create_dir(&group).unwrap();
        fs::write(group.join("mod.rs"), "pub mod early;\npub mod late;\n").unwrap();
        fs::write(group.join("early.rs"), format!("use {line};\n")).unwrap();
        uses_out_of_order(&group.join("mod.rs")).len()
    });
    assert_eq!(found, [1, 1, 1, 0]);
}

/// A package and all that it needs, by the lock file, which lists what its tests need too.
fn dependencies(package: &str) -> BTreeSet<String> {
    let lock = fs::read_to_string(workspace().join("Cargo.lock")).unwrap();
    let (mut found, mut open) = (BTreeSet::new(), vec![package]);
    while let Some(name) = open.pop() {
        if found.insert(name.to_owned()) {
            let first_line = format!("name = \"{name}\"");
            let entries = lock.split("[[package]]\n").filter(|it| it.starts_with(&first_line));
            let listed = entries.flat_map(str::lines).filter_map(|line| line.strip_prefix(" \""));
            open.extend(listed.filter_map(|line| line.split([' ', '"']).next()));
        }
    }
    found
}

#[test]
fn the_tracking_needs_nothing_of_candid_or_the_ic() {
    let is_of_ic = |name: &&String| ["candid", "ic-", "ic_"].iter().any(|it| name.starts_with(it));
    let (tracking, host) = (dependencies("wasm-tracking"), dependencies("host-runtime"));

    assert!(tracking.contains("cranelift-codegen") && host.iter().any(|name| is_of_ic(&name)));
    assert_eq!(tracking.iter().find(is_of_ic), None);
}
