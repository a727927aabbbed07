//! The manual's page on directives, made from the rows that the server itself reads.

use super::directive::{Access, Role};
use super::index::{DIRECTIVES, Directive};
use super::summary::default_of;

const INTRODUCTION: &str = "\
# Directives

Give a directive as a line of the config file, or on the command line as `--name value`. A size is
in bytes, or has a unit: `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb` of 1024.

| Directive | Values | Default | `CONFIG SET` | Meaning |
| --- | --- | --- | --- | --- |
";

const FILE_ONLY: &str = "
## Only at start-up

| Directive | Meaning |
| --- | --- |
| `include path` | Reads other files at this point. The path may have wildcards. |
| `rename-command old new` | Gives a command another name, or removes it if the name is `\"\"`. |
| `user name rule ...` | Declares a user, with the rules of `ACL SETUSER`. |

## Refused

`loadmodule` and `sentinel` stop start-up. So does any value of these but the one shown.

| Directive | Accepted value | Reason |
| --- | --- | --- |
";

const INERT: &str = "
## Accepted without effect

`CONFIG GET` and `CONFIG SET` remember the values of these, and the log names those that were given
at start-up.

| Why there is no effect | Directives |
| --- | --- |
";

/// The directive reference, in Markdown.
pub fn reference() -> String {
    let (mut effective, mut refused, mut inert) = (String::new(), String::new(), Vec::new());
    for directive in DIRECTIVES.iter() {
        let (names, values) = (names(directive), directive.setting.describe());
        let row = |cells: &str| format!("| {names} | {cells} |\n");
        match directive.role {
            Role::Effective(meaning) => {
                let default = default_of(directive);
                let settable = match directive.access {
                    Access::Mutable | Access::Sensitive => "yes",
                    Access::Protected => "protected",
                    Access::Immutable | Access::Settled => "no",
                };
                effective += &row(&format!("{values} | `{default}` | {settable} | {meaning}"));
            }
            Role::Unsupported(reason) => refused += &row(&format!("`{values}` | {reason}")),
            Role::Inert(reason) | Role::Hidden(reason) => inert.push((reason, names)),
        }
    }
    let groups = inert.chunk_by(|one, next| one.0 == next.0).map(|group| {
        let names = Vec::from_iter(group.iter().map(|(_, names)| names.as_str()));
        format!("| {} | {} |\n", group[0].0, names.join(", "))
    });
    format!("{INTRODUCTION}{effective}{FILE_ONLY}{refused}{INERT}{}", String::from_iter(groups))
}

fn names(directive: &Directive) -> String {
    directive.names().map(|name| format!("`{name}`")).collect::<Vec<_>>().join(" or ")
}
