//! What a client is told when it is refused, and what `ACL LOG` records of that.

use super::log::{Incident, Reason};
use super::selector::Denial;
use super::user::User;
use crate::commands::CommandRef;
use crate::resp::error::excerpt;
use crate::resp::{Args, Error};

const WRONG_PASSWORD: Error =
    Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");

/// Where a command stands when it is checked.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    TopLevel,
    Multi,
    Exec,
    Script,
}

pub struct Refusal {
    pub error: Error,
    pub incident: Incident,
}

impl Refusal {
    pub(super) fn of_login(name: &[u8]) -> Box<Self> {
        let incident = Incident::new(Reason::Auth, "toplevel", b"AUTH", name);
        Box::new(Self { error: WRONG_PASSWORD, incident })
    }

    pub(super) fn of_certificate(name: &[u8]) -> Box<Self> {
        let incident = Incident::new(Reason::Certificate, "toplevel", b"tls-cert", name);
        Box::new(Self { error: WRONG_PASSWORD, incident })
    }

    #[cold]
    pub(super) fn of_command(
        user: &User,
        denial: Denial,
        command: CommandRef,
        args: Args,
        place: Place,
    ) -> Box<Self> {
        let (reason, object) = (denial.reason, object(denial, command, args));
        let kind = reason.name();
        let cause = match reason {
            Reason::Key | Reason::Channel => format!("No permissions to access a {kind}"),
            Reason::Database => "No permissions to access database".into(),
            Reason::Auth | Reason::Certificate | Reason::Command => {
                explain(user, denial, command, args)
            }
        };
        let (context, text) = match place {
            Place::TopLevel => ("toplevel", format!("NOPERM {cause}")),
            Place::Multi => ("multi", format!("NOPERM {cause}")),
            Place::Exec => ("multi", format!("NOPERM {}", explain_change(reason))),
            Place::Script => ("lua", format!("ERR ACL failure in script: {cause}")),
        };
        let incident = Incident::new(reason, context, object, &user.name);
        Box::new(Self { error: Error::new(text), incident })
    }
}

/// The name of the command, key or channel that was refused, or the number of the database.
fn object<'a>(denial: Denial, command: CommandRef, args: Args<'a>) -> &'a [u8] {
    match denial.position {
        0 => command.name.as_bytes(),
        position => args.at(position).next().unwrap_or_default(),
    }
}

pub fn explain(user: &User, denial: Denial, command: CommandRef, args: Args) -> String {
    let (object, kind) = (excerpt(object(denial, command, args)), denial.reason.name());
    let action = match denial.reason {
        Reason::Database => {
            let argument = args.at(denial.position).next().unwrap_or_default();
            format!("access database {}", excerpt(argument))
        }
        Reason::Key | Reason::Channel => format!("access the '{object}' {kind}"),
        Reason::Auth | Reason::Certificate | Reason::Command => {
            format!("run the '{object}' {kind}")
        }
    };
    format!("User {} has no permissions to {action}", excerpt(&user.name))
}

fn explain_change(reason: Reason) -> String {
    let action = match reason {
        Reason::Database => "",
        Reason::Key => " to touch the specified keys",
        Reason::Channel => " to access one of the channels used as arguments",
        Reason::Auth | Reason::Certificate | Reason::Command => {
            " to execute the command or subcommand"
        }
    };
    format!(
        "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
         This command is no longer allowed for the following reason: no permission{action}"
    )
}
