//! How the settings that hold several items are written.

use std::collections::BTreeSet;

use super::syntax::{Refusal, Syntax, WRONG_ARITY, integer, none_of, size, utf8};
use super::text::{list_line, word};
use super::values::{CpuList, EventClasses, OutputLimit, OutputLimits, SaveRule, ShutdownFlags};

fn items(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|item| !item.is_empty()).collect()
}

fn unsigned(text: &[u8]) -> Option<u64> {
    integer(text)?.try_into().ok()
}

pub struct Addresses;

impl Syntax<Vec<String>> for Addresses {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Result<Vec<String>, Refusal> {
        items(text).into_iter().map(|address| utf8(address).map(String::from)).collect()
    }

    fn show(&self, addresses: &Vec<String>) -> Vec<u8> {
        addresses.join(" ").into()
    }

    fn describe(&self) -> String {
        "addresses".into()
    }
}

pub struct SaveRules;

impl Syntax<Vec<SaveRule>> for SaveRules {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<SaveRule>) -> Result<Vec<SaveRule>, Refusal> {
        let rule = |pair: &[&[u8]]| {
            let [seconds, changes] = pair else { return None };
            let seconds = unsigned(seconds).filter(|&seconds| seconds > 0)?;
            Some(SaveRule { seconds, changes: unsigned(changes)? })
        };
        let rules: Option<_> = items(text).chunks(2).map(rule).collect();
        rules.ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, rules: &Vec<SaveRule>) -> Vec<u8> {
        let pairs = rules.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes));
        pairs.collect::<Vec<_>>().join(" ").into()
    }

    fn lines(&self, rules: &Vec<SaveRule>) -> Vec<String> {
        if rules.is_empty() {
            return vec![word(b"")];
        }
        rules.iter().map(|&rule| list_line(&self.show(&vec![rule]))).collect()
    }

    fn describe(&self) -> String {
        "pairs of seconds and changes, or \"\" for none".into()
    }
}

pub struct Limits;

impl Limits {
    fn by_class(limits: &OutputLimits, replica_class: &str) -> Vec<String> {
        let OutputLimits { normal, replica, pubsub } = *limits;
        let line = |(class, OutputLimit { hard, soft, soft_seconds })| {
            format!("{class} {hard} {soft} {soft_seconds}")
        };
        [("normal", normal), (replica_class, replica), ("pubsub", pubsub)].map(line).into()
    }
}

impl Syntax<OutputLimits> for Limits {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], current: &OutputLimits) -> Result<OutputLimits, Refusal> {
        let refusal = |fault| format!("{fault} in buffer limit configuration.");
        let bytes = |text| usize::try_from(size(text)?).ok();
        let items = items(text);
        let (groups, []) = items.as_chunks() else {
            return Err(refusal("Wrong number of arguments"));
        };
        let mut limits = *current;
        for &[class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err(refusal("Invalid client class specified")),
            };
            let numbers = (bytes(hard), bytes(soft), unsigned(seconds));
            let (Some(hard), Some(soft), Some(soft_seconds)) = numbers else {
                return Err(refusal("Error in hard, soft or soft_seconds setting"));
            };
            *limit = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self, limits: &OutputLimits) -> Vec<u8> {
        Self::by_class(limits, "slave").join(" ").into()
    }

    fn lines(&self, limits: &OutputLimits) -> Vec<String> {
        Self::by_class(limits, "replica")
    }

    fn describe(&self) -> String {
        "normal, replica or pubsub, then hard size, soft size and seconds".into()
    }
}

pub struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<f64>) -> Result<Vec<f64>, Refusal> {
        const NAME: &str = "latency-tracking-info-percentiles";
        let percentile = |item| match utf8(item).ok().and_then(|item| item.parse::<f64>().ok()) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(number) if !number.is_nan() => {
                Err(format!("{NAME} parameters should sit between [0.0,100.0]"))
            }
            _ => Err(format!("Invalid {NAME} parameters")),
        };
        items(text).into_iter().map(percentile).collect()
    }

    fn show(&self, percentiles: &Vec<f64>) -> Vec<u8> {
        percentiles.iter().map(f64::to_string).collect::<Vec<_>>().join(" ").into()
    }

    fn describe(&self) -> String {
        "numbers from 0 to 100".into()
    }
}

pub struct Primary;

type Endpoint = Option<(String, u16)>;

impl Syntax<Endpoint> for Primary {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Endpoint) -> Result<Endpoint, Refusal> {
        let [host, port] = items(text)[..] else { return Err(WRONG_ARITY.into()) };
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port = integer(port).and_then(|port| port.try_into().ok());
        Ok(Some((utf8(host)?.into(), port.ok_or("Invalid master port")?)))
    }

    fn show(&self, primary: &Endpoint) -> Vec<u8> {
        primary.as_ref().map_or_else(Vec::new, |(host, port)| format!("{host} {port}").into())
    }

    fn lines(&self, primary: &Endpoint) -> Vec<String> {
        primary.iter().map(|_| list_line(&self.show(primary))).collect()
    }

    fn describe(&self) -> String {
        "host and port, or no one".into()
    }
}

pub struct ShutdownWords;

impl Syntax<ShutdownFlags> for ShutdownWords {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &ShutdownFlags) -> Result<ShutdownFlags, Refusal> {
        let flag = |item: &[u8]| match utf8(&item.to_ascii_uppercase()).ok()? {
            "DEFAULT" => Some(ShutdownFlags::empty()),
            name => ShutdownFlags::from_name(name),
        };
        let flags: Option<ShutdownFlags> = items(text).into_iter().map(flag).collect();
        match flags.filter(|_| !text.trim_ascii().is_empty()) {
            None => Err(none_of("default, save, nosave, now, force")),
            Some(flags) if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) => {
                Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into())
            }
            Some(flags) => Ok(flags),
        }
    }

    fn show(&self, flags: &ShutdownFlags) -> Vec<u8> {
        let names = Vec::from_iter(flags.iter_names().map(|(name, _)| name.to_lowercase()));
        if names.is_empty() { "default".into() } else { names.join(" ").into() }
    }

    fn describe(&self) -> String {
        "default, or some of save, nosave, now and force".into()
    }
}

pub struct OomScores;

impl Syntax<[i64; 3]> for OomScores {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &[i64; 3]) -> Result<[i64; 3], Refusal> {
        let score = |item| integer(item).filter(|score| (-2000..=2000).contains(score));
        match <[_; 3]>::try_from(items(text)).map_err(|_| WRONG_ARITY)?.map(score) {
            [Some(primary), Some(replica), Some(child)] => Ok([primary, replica, child]),
            _ => {
                Err("Invalid oom-score-adj-values, elements must be between -2000 and 2000.".into())
            }
        }
    }

    fn show(&self, scores: &[i64; 3]) -> Vec<u8> {
        scores.map(|score| score.to_string()).join(" ").into()
    }

    fn describe(&self) -> String {
        "three integers, -2000 to 2000".into()
    }
}

pub struct Cpus;

impl Cpus {
    /// `3`, `0-7`, or `0-7:2` for every second one.
    fn range(item: &str) -> Option<impl Iterator<Item = usize>> {
        let (range, step) = item.split_once(':').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let [first, last, step] = [first, last, step].map(|it| it.parse::<usize>().ok());
        let (first, last, step) = (first?, last?, step?);
        let is_valid = first <= last && last < rustix::thread::CpuSet::MAX_CPU && step > 0;
        is_valid.then(|| (first..=last).step_by(step))
    }
}

impl Syntax<CpuList> for Cpus {
    fn parse(&self, text: &[u8], _: &CpuList) -> Result<CpuList, Refusal> {
        let (text, mut cpus) = (utf8(text)?, BTreeSet::new());
        for item in text.split_terminator(',') {
            cpus.extend(Self::range(item).ok_or("argument must list processors, as in 0-7:2,9")?);
        }
        Ok(CpuList { text: text.into(), cpus })
    }

    fn show(&self, list: &CpuList) -> Vec<u8> {
        list.text.clone().into()
    }

    fn describe(&self) -> String {
        "processors, as in 0-7:2,9".into()
    }
}

pub struct EventLetters;

impl EventLetters {
    /// The classes that `A` leaves out although they are kinds of event.
    const OPT_IN: EventClasses =
        EventClasses::NEW.union(EventClasses::OVERWRITTEN).union(EventClasses::TYPE_CHANGED);
    const ALL: EventClasses = Self::OPT_IN
        .union(EventClasses::KEYSPACE)
        .union(EventClasses::KEYEVENT)
        .union(EventClasses::KEY_MISS)
        .union(EventClasses::SUBKEY_CHANNELS)
        .complement();
    /// In the order in which Redis prints them.
    const LETTERS: [(u8, EventClasses); 22] = [
        (b'A', Self::ALL),
        (b'g', EventClasses::GENERIC),
        (b'$', EventClasses::STRING),
        (b'l', EventClasses::LIST),
        (b's', EventClasses::SET),
        (b'h', EventClasses::HASH),
        (b'z', EventClasses::ZSET),
        (b'x', EventClasses::EXPIRED),
        (b'e', EventClasses::EVICTED),
        (b't', EventClasses::STREAM),
        (b'd', EventClasses::MODULE),
        (b'a', EventClasses::ARRAY),
        (b'n', EventClasses::NEW),
        (b'o', EventClasses::OVERWRITTEN),
        (b'c', EventClasses::TYPE_CHANGED),
        (b'K', EventClasses::KEYSPACE),
        (b'E', EventClasses::KEYEVENT),
        (b'm', EventClasses::KEY_MISS),
        (b'S', EventClasses::SUBKEYSPACE),
        (b'T', EventClasses::SUBKEYEVENT),
        (b'I', EventClasses::SUBKEYSPACE_ITEM),
        (b'V', EventClasses::SUBKEYSPACE_EVENT),
    ];

    fn spell(mut classes: EventClasses) -> Vec<u8> {
        let mut letters = Vec::new();
        for (letter, class) in Self::LETTERS {
            if classes.contains(class) {
                classes.remove(class);
                letters.push(letter);
            }
        }
        letters
    }
}

impl Syntax<EventClasses> for EventLetters {
    fn parse(&self, text: &[u8], _: &EventClasses) -> Result<EventClasses, Refusal> {
        let class = |letter: &u8| Some(Self::LETTERS.iter().find(|row| row.0 == *letter)?.1);
        let classes: Option<_> = text.iter().map(class).collect();
        classes.ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into())
    }

    /// Redis prints no `n`, `o` or `c` beside an `A`, though they stay in force.
    fn show(&self, classes: &EventClasses) -> Vec<u8> {
        Self::spell(if classes.contains(Self::ALL) { *classes - Self::OPT_IN } else { *classes })
    }

    fn lines(&self, classes: &EventClasses) -> Vec<String> {
        vec![word(&Self::spell(*classes))]
    }

    fn describe(&self) -> String {
        format!("letters of `{}`", Self::LETTERS.map(|row| row.0).escape_ascii())
    }
}
