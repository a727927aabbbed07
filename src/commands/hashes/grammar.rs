//! The arguments of the commands on field expiry: times, conditions and `FIELDS` lists.

use crate::commands::expiry::Conditions;
use crate::commands::prelude::*;
use crate::keyspace::NewExpiry::{At, Clear, Keep};
use crate::value::hash::View;

/// The latest expiry that Redis gives a field, and so the latest that its files can hold.
const LATEST: Timestamp = Timestamp((1 << 46) - 1);
/// Its files take zero for no expiry.
const EARLIEST: Timestamp = Timestamp(1);

const NEGATIVE_TIME: Error = Error::fixed("ERR invalid expire time, must be >= 0");
const NO_FIELDS_WORD: Error =
    Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position");
const WRONG_COUNT: Error =
    Error::fixed("ERR The `numfields` parameter must match the number of arguments");
const BAD_COUNT: Error = Error::fixed("ERR Number of fields must be a positive integer");

// The commands that take options word the same faults in other ways.
const MISSING_BLOCK: Error = Error::fixed("ERR missing FIELDS argument");
const TWO_BLOCKS: Error = Error::fixed("ERR FIELDS keyword specified multiple times");
const SHORT_BLOCK: Error = Error::fixed("ERR wrong number of arguments");
const EMPTY_HEXPIRE_BLOCK: Error =
    Error::fixed("ERR FIELDS requires at least numfields and one field argument");
const BAD_HEXPIRE_COUNT: Error = Error::fixed("ERR Parameter `numFields` should be greater than 0");
const BAD_BLOCK_COUNT: Error = Error::fixed("ERR invalid number of fields");

const MISSING_TIME: Error = Error::fixed("ERR missing expire time");
const CLASHING_CONDITIONS: Error = Error::fixed("ERR Multiple condition flags specified");
const TWO_CONDITIONS: Error = Error::fixed("ERR Only one of FXX or FNX arguments can be specified");

/// Valkey's AOF may hold a time after `LATEST`, which is then taken for `LATEST`.
pub fn read_time(scale: Scale, args: &mut Args, keys: &Keys, command: &str) -> Outcome<Timestamp> {
    let (amount, (unit, origin)) = (args.integer()?, scale.unit_and_origin(keys.now()));
    let time = origin.plus_millis(amount.saturating_mul(unit));
    if amount < 0 {
        Err(NEGATIVE_TIME)
    } else if time > LATEST && !keys.is_replaying() {
        Err(Error::invalid_expire_time(command))
    } else {
        Ok(time.clamp(EARLIEST, LATEST))
    }
}

/// For a command without options: reads `FIELDS numfields`, and gives the names, which must be all
/// that is left.
pub fn read_names(mut args: Args, is_replaying: bool) -> Outcome<Args> {
    // Valkey takes any word there, and propagates it.
    let has_keyword = args.word().as_deref() == Some("FIELDS");
    refuse_if(!has_keyword && !is_replaying, NO_FIELDS_WORD)?;
    let count = args.integer_or(1..=i64::MAX, BAD_COUNT)?;
    if count as usize == args.len() { Ok(args) } else { Err(WRONG_COUNT) }
}

/// What follows `FIELDS`, in each kind of command that takes options.
#[derive(Clone, Copy, PartialEq)]
enum Block {
    Hexpire,
    Hgetex,
    Hsetex,
}

impl Block {
    /// Gives the block's fields. Options may stand on either side of it: `option` is given each
    /// one's name and what follows, and says whether it knows the name.
    fn read_among_options<'a>(
        self,
        mut args: Args<'a>,
        mut option: impl FnMut(&str, &mut Args<'a>) -> Outcome<bool>,
    ) -> Outcome<Args<'a>> {
        let mut fields = None;
        while let Some(text) = args.next() {
            let name = Word::new(text);
            if &*name == "FIELDS" {
                refuse_if(fields.is_some(), TWO_BLOCKS)?;
                fields = Some(self.read(&mut args)?);
            } else if !option(&name, &mut args)? {
                let text = error::excerpt(text);
                return Err(Error::general(format_args!("unknown argument: {text}")));
            }
        }
        fields.ok_or(MISSING_BLOCK)
    }

    fn read<'a>(self, args: &mut Args<'a>) -> Outcome<Args<'a>> {
        let bad_count = match self {
            Self::Hexpire if args.len() < 2 => return Err(EMPTY_HEXPIRE_BLOCK),
            Self::Hexpire => BAD_HEXPIRE_COUNT,
            _ if args.peek(0).is_none() => return Err(Error::wrong_arity(&args.command_name())),
            _ => BAD_BLOCK_COUNT,
        };
        let count = args.integer_or(1..=i32::MAX.into(), bad_count)? as usize;
        args.front(if self == Self::Hsetex { 2 * count } else { count }).ok_or(SHORT_BLOCK)
    }
}

/// The arguments of `HEXPIRE` and its kin after the time: conditions, and names.
pub fn read_expiring(args: Args) -> Outcome<(Conditions, Args)> {
    let mut conditions = Conditions::default();
    let names = Block::Hexpire.read_among_options(args, |name, _| Ok(conditions.add(name)))?;
    // Redis takes only one. Valkey also takes `XX` with `GT` or `LT`, and propagates both.
    conditions.check().or(Err(CLASHING_CONDITIONS))?;
    Ok((conditions, names))
}

/// The option of `HGETEX` or `HSETEX` that says what becomes of the fields' expiry.
struct Lifetime<'k, 'a> {
    keys: &'k Keys<'a>,
    command: &'static str,
    /// The name and the meaning of the command's option that takes no time.
    timeless: (&'static str, NewExpiry),
    chosen: Option<NewExpiry>,
}

impl Lifetime<'_, '_> {
    /// Says whether `name` is such an option.
    fn read(&mut self, name: &str, args: &mut Args) -> Outcome<bool> {
        let (scale, (timeless, meaning)) = (Scale::named(name), self.timeless);
        if scale.is_none() && name != timeless {
            return Ok(false);
        }
        // Valkey lets the last one count, and propagates them all.
        if self.chosen.is_some() && !self.keys.is_replaying() {
            let options = format_args!("EX, PX, EXAT, PXAT or {timeless}");
            return Err(Error::new(format!(
                "ERR Only one of {options} arguments can be specified"
            )));
        }
        self.chosen = Some(match scale {
            None => meaning,
            Some(_) if args.peek(0).is_none() => return Err(MISSING_TIME),
            Some(scale) => At(read_time(scale, args, self.keys, self.command)?),
        });
        Ok(true)
    }
}

/// The arguments of `HGETEX` after its key: the new expiry, and names.
pub fn read_retrieval<'a>(args: Args<'a>, keys: &Keys) -> Outcome<(NewExpiry, Args<'a>)> {
    let mut lifetime =
        Lifetime { keys, command: "hgetex", timeless: ("PERSIST", Clear), chosen: None };
    let names = Block::Hgetex.read_among_options(args, |name, args| lifetime.read(name, args))?;
    Ok((lifetime.chosen.unwrap_or(Keep), names))
}

/// The arguments of `HSETEX` after its key.
pub struct Assignment<'a> {
    /// Whether the key must exist already, or must not.
    key_must_exist: Option<bool>,
    /// Whether every field must exist already, or none may.
    fields_must_exist: Option<bool>,
    pub expiry: NewExpiry,
    /// Names and values in turn.
    pub fields: Args<'a>,
}

impl<'a> Assignment<'a> {
    pub fn read(args: Args<'a>, keys: &Keys) -> Outcome<Self> {
        let (mut key_must_exist, mut fields_must_exist) = (None, None);
        let mut lifetime =
            Lifetime { keys, command: "hsetex", timeless: ("KEEPTTL", Keep), chosen: None };
        let fields = Block::Hsetex.read_among_options(args, |name, args| {
            let wanted = name.ends_with("XX");
            match name {
                "NX" | "XX" if key_must_exist == Some(!wanted) => return Err(error::SYNTAX),
                "NX" | "XX" => key_must_exist = Some(wanted),
                "FNX" | "FXX" if fields_must_exist.is_some() => return Err(TWO_CONDITIONS),
                "FNX" | "FXX" => fields_must_exist = Some(wanted),
                _ => return lifetime.read(name, args),
            }
            Ok(true)
        })?;
        let expiry = lifetime.chosen.unwrap_or(Clear);
        Ok(Self { key_must_exist, fields_must_exist, expiry, fields })
    }

    /// Whether the conditions hold of a hash, which is empty if its key is missing.
    pub fn is_allowed_in(&self, hash: View) -> bool {
        let all_are = |wanted| self.fields.step_by(2).all(|it| hash.get(it).is_some() == wanted);
        self.key_must_exist.is_none_or(|wanted| (hash.len() > 0) == wanted)
            && self.fields_must_exist.is_none_or(all_are)
    }
}
