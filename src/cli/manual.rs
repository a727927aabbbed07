//! The man pages and shell completions that a package ships, made from the parser's own description
//! of the command line and from the table of directives.

use std::path::Path;
use std::{fs, io};

use clap::{Arg, Command, ValueHint};
use clap_complete::Shell;

use crate::config::{Summary, summaries};

/// `amberkv --write-manual DIRECTORY` is for `scripts/deb`, and is no part of the interface.
pub const FLAG: &str = "--write-manual";

const DESCRIPTION: &str = "\
amberkv speaks Redis's protocol and reads its config and data files. By default it syncs every \
write before it acknowledges it.

CONFIG_FILE has the syntax of redis.conf, and - reads more of it from standard input. Each \
directive below is a line of that file, or an option that overrides it.

The amberkv service reads /etc/amberkv/amberkv.conf and keeps its data in /var/lib/amberkv. The \
whole manual is in /usr/share/doc/amberkv.";

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/amberkv"),
    (Shell::Zsh, "zsh/vendor-completions/_amberkv"),
    (Shell::Fish, "fish/vendor_completions.d/amberkv.fish"),
];

/// Lays the files out in `share` as Debian has them in `/usr/share`.
pub fn write(command: Command, share: &Path) -> io::Result<()> {
    let command = command.long_about(DESCRIPTION).args(summaries().map(option));
    for (shell, path) in COMPLETIONS {
        let (path, mut script) = (share.join(path), Vec::new());
        clap_complete::generate(shell, &mut command.clone(), "amberkv", &mut script);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(path, script)?;
    }
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command, pages)
}

fn option(Summary { name, meaning, values, default }: Summary) -> Arg {
    let meaning = meaning.replace('`', "");
    Arg::new(name)
        .long(name)
        .value_name("VALUE")
        .value_hint(if values.starts_with("path") { ValueHint::AnyPath } else { ValueHint::Other })
        .help_heading("Directives")
        .long_help(format!("{meaning} Values: {values}. Default: {default}"))
        .help(meaning)
}
