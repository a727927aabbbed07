//! The subcommands of `CLIENT` that serve client-side caching.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::prelude::*;
use crate::services::tracking::{Options, Prefixes, Selection};

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "connection", categories: &[Category::Connection], commands: &[
    Command::new("client|tracking", -3, Observe(switch)).flags(ON_CONNECTION)
        .doc("<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] \
              [OPTOUT] [NOLOOP]",
             "Starts or stops the messages that tell a client when cached keys change."),
    Command::new("client|caching", 3, Observe(caching)).flags(ON_CONNECTION)
        .doc("<YES | NO>", "Says whether the keys of the next command will be cached."),
    Command::new("client|getredir", 2, Observe(getredir)).flags(ON_CONNECTION)
        .doc("", "Gives the id of the client that gets this one's invalidations."),
    Command::new("client|trackinginfo", 2, Observe(trackinginfo)).flags(ON_CONNECTION)
        .doc("", "Shows how this client's keys are tracked."),
]};

const SECOND_REDIRECT: Error =
    Error::fixed("ERR A client can only redirect to a single other client");
const NO_SUCH_TARGET: Error = Error::fixed("ERR The client ID you want redirect to does not exist");
const PREFIX_WITHOUT_BCAST: Error =
    Error::fixed("ERR PREFIX option requires BCAST mode to be enabled");
const BCAST_SWITCHED: Error = Error::fixed(
    "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then \
     re-enabling it with a different mode.",
);
const BCAST_WITH_SELECTION: Error =
    Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST");
const BOTH_SELECTIONS: Error =
    Error::fixed("ERR You can't specify both OPTIN mode and OPTOUT mode");
const SELECTION_SWITCHED: Error = Error::fixed(
    "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then \
     re-enabling it with a different mode.",
);
const NOT_TRACKING: Error = Error::fixed(
    "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
     OPTOUT mode enabled",
);
const NOT_OPT_IN: Error =
    Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.");
const NOT_OPT_OUT: Error =
    Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.");

/// The options of `CLIENT TRACKING`, not yet checked against each other.
#[derive(Default)]
struct Wish<'a> {
    options: Options,
    prefixes: Vec<&'a [u8]>,
    opts_in: bool,
    opts_out: bool,
}

fn switch(parts: &mut Observing, client: &mut Client, mut args: Args) -> Outcome {
    let (state, mut wish) = (args.word(), Wish::default());
    while let Some(word) = args.word() {
        match &*word {
            "REDIRECT" if wish.options.redirect.is_some() && !args.is_empty() => {
                return Err(SECOND_REDIRECT);
            }
            "REDIRECT" => {
                let target = parts.clients.slots.with_number(args.integer()? as u64);
                wish.options.redirect = Some(target.ok_or(NO_SUCH_TARGET)?);
            }
            "PREFIX" => wish.prefixes.push(args.bytes()?),
            "BCAST" => wish.options.is_broadcast = true,
            "OPTIN" => wish.opts_in = true,
            "OPTOUT" => wish.opts_out = true,
            "NOLOOP" => wish.options.skips_own_writes = true,
            _ => return Err(error::SYNTAX),
        }
    }
    match state.as_deref() {
        Some("ON") => enable(parts, client, wish)?,
        Some("OFF") => parts.observers.tracking.forget(client.id),
        _ => return Err(error::SYNTAX),
    }
    client.ok()
}

fn enable(parts: &mut Observing, client: &mut Client, wish: Wish) -> Outcome {
    let (mut options, old) = (wish.options, parts.observers.tracking.options(client.id));
    refuse_if(!options.is_broadcast && !wish.prefixes.is_empty(), PREFIX_WITHOUT_BCAST)?;
    refuse_if(old.is_some_and(|old| old.is_broadcast != options.is_broadcast), BCAST_SWITCHED)?;
    options.selection = match (wish.opts_in, wish.opts_out, old.map(|old| old.selection)) {
        (false, false, _) => Selection::All,
        _ if options.is_broadcast => return Err(BCAST_WITH_SELECTION),
        (true, true, _) => return Err(BOTH_SELECTIONS),
        (true, _, Some(Selection::OptOut)) | (_, true, Some(Selection::OptIn)) => {
            return Err(SELECTION_SWITCHED);
        }
        (true, false, _) => Selection::OptIn,
        (false, true, _) => Selection::OptOut,
    };
    let existing = parts.observers.tracking.prefixes(client.id);
    let mut prefixes = Prefixes::new();
    for prefix in wish.prefixes {
        if let Some(other) = existing.and_then(|existing| overlapping(existing, prefix)) {
            return Err(overlap(prefix, "an existing", other));
        }
        if let Some(earlier) = overlapping(&prefixes, prefix) {
            return Err(overlap(earlier, "another provided", prefix));
        }
        prefixes.insert(prefix.into());
    }
    if options.is_broadcast && prefixes.is_empty() {
        prefixes.insert(Box::default());
    }
    parts.observers.tracking.enable(client.id, options, prefixes);
    // The rest of a transaction may already read a key and change it.
    parts.keyspace.effects.observed = true;
    Ok(())
}

/// Among prefixes that do not overlap each other, only a neighbour can overlap a new one. The
/// exception is the empty prefix, which a bare `BCAST` adds unchecked.
fn overlapping<'a>(prefixes: &'a Prefixes, prefix: &[u8]) -> Option<&'a [u8]> {
    let before = prefixes.range::<[u8], _>((Unbounded, Excluded(prefix))).next_back();
    let after = prefixes.range::<[u8], _>((Included(prefix), Unbounded)).next();
    let mut candidates = [prefixes.first(), before, after].into_iter().flatten().map(|it| &**it);
    candidates.find(|other| other.starts_with(prefix) || prefix.starts_with(other))
}

fn overlap(prefix: &[u8], which: &str, other: &[u8]) -> Error {
    let (prefix, other) = (error::excerpt(prefix), error::excerpt(other));
    let cause = format!("Prefix '{prefix}' overlaps with {which} prefix '{other}'.");
    Error::general(cause + " Prefixes for a single client must not overlap.")
}

fn caching(parts: &mut Observing, client: &mut Client, mut args: Args) -> Outcome {
    let options = parts.observers.tracking.options(client.id).ok_or(NOT_TRACKING)?;
    match (args.word().as_deref(), options.selection) {
        (Some("YES"), Selection::OptIn) | (Some("NO"), Selection::OptOut) => {}
        (Some("YES"), _) => return Err(NOT_OPT_IN),
        (Some("NO"), _) => return Err(NOT_OPT_OUT),
        _ => return Err(error::SYNTAX),
    }
    parts.observers.tracking.make_exception(client.id);
    client.ok()
}

fn getredir(parts: &mut Observing, client: &mut Client, _: Args) -> Outcome {
    client.output.reply.with_integer(parts.observers.tracking.redirect_number(client.id))
}

fn trackinginfo(parts: &mut Observing, client: &mut Client, args: Args) -> Outcome {
    let options = parts.observers.tracking.options(client.id).unwrap_or_default();
    let is_on = parts.observers.tracking.options(client.id).is_some();
    let [opts_in, opts_out] = [Selection::OptIn, Selection::OptOut].map(|s| s == options.selection);
    let is_broken = options.redirect.is_some_and(|target| !parts.clients.slots.contains(target));
    let flags = [
        ("on", is_on),
        ("off", !is_on),
        ("bcast", options.is_broadcast),
        ("optin", opts_in),
        ("caching-yes", opts_in && options.has_exception),
        ("optout", opts_out),
        ("caching-no", opts_out && options.has_exception),
        ("noloop", options.skips_own_writes),
        ("broken_redirect", is_broken),
    ];
    let reply = client.reply();
    reply.map(3);
    reply.field("flags").counted(Reply::set, |reply| {
        flags.iter().filter(|(_, is_set)| *is_set).map(|(name, _)| reply.bulk(name)).count()
    });
    reply.field("redirect");
    getredir(parts, client, args)?;
    let (none, prefixes) = (Prefixes::new(), parts.observers.tracking.prefixes(client.id));
    client.reply().field("prefixes").with_bulks(prefixes.unwrap_or(&none))
}
