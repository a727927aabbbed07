//! Keeps the manual's reference pages equal to the tables. `AMBERKV_BLESS=1` rewrites them.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use crate::executor::command_table;

const INTRODUCTION: &str = "\
# Commands

Replies and errors are those of Redis. In a syntax, `[a]` is optional, `<a | b>` is a choice, and `...`
repeats what stands before it.
";

fn commands() -> String {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    let table = command_table(&[]).unwrap();
    table.all().for_each(|row| groups.entry(table.group(row)).or_default().push(row));
    let mut page = INTRODUCTION.to_owned();
    for (group, mut rows) in groups {
        page +=
            &format!("\n## {group}\n\n| Command | Arguments | Summary |\n| --- | --- | --- |\n");
        rows.sort_by_key(|row| row.name.split('|').collect::<Vec<_>>());
        for row in rows {
            let name = row.name.replace('|', " ").to_ascii_uppercase();
            let syntax = match row.syntax {
                "" => String::new(),
                syntax => format!("`{}`", syntax.replace('|', "\\|")),
            };
            page += &format!("| `{name}` | {syntax} | {} |\n", row.summary.replace('|', "\\|"));
        }
    }
    page
}

fn check(page: &str, generated: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(page);
    if env::var_os("AMBERKV_BLESS").is_some_and(|value| value == "1") {
        fs::write(&path, generated).unwrap();
    }
    assert!(
        fs::read_to_string(&path).is_ok_and(|text| text == generated),
        "{page} is out of date: run AMBERKV_BLESS=1 cargo test --lib manual"
    );
}

#[test]
fn the_page_of_commands_follows_the_table() {
    check("docs/commands.md", &commands());
}

#[test]
fn the_page_of_directives_follows_the_table() {
    check("docs/directives.md", &crate::config::reference());
}
