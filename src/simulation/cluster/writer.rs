//! The one client of a key. It sets and deletes it, and each reply shows what the key held before.

use fastrand::Rng;

use super::super::group::{Group, address};
use super::NODES;
use super::caller::{Answer, Caller, Verdict};

/// A key's value, if it has one.
type State = Option<String>;

pub struct Writer {
    key: String,
    is_checked: bool,
    random: Rng,
    pub caller: Caller,
    /// Where it sends its next request, and whether an `ASK` has sent it there.
    node: usize,
    is_asking: bool,
    /// The last state that was acknowledged, and those that it has asked for since.
    possible: Vec<State>,
    sent: usize,
    pub acknowledged: usize,
}

impl Writer {
    pub fn new(key: String, is_checked: bool, random: Rng) -> Self {
        let (caller, possible) = (Caller::default(), vec![None]);
        Self {
            key,
            is_checked,
            random,
            caller,
            node: 0,
            is_asking: false,
            possible,
            sent: 0,
            acknowledged: 0,
        }
    }

    /// If it `is_final`, it sets the key without delay.
    pub fn step(&mut self, group: &mut Group, is_final: bool) -> Verdict {
        if let Some(answer) = self.caller.poll(group) {
            return self.take(answer);
        }
        if !self.caller.is_idle()
            || !is_final && self.random.u8(..if self.is_asking { 2 } else { 8 }) > 0
        {
            return Ok(());
        }
        self.sent += 1;
        let state = (is_final || self.random.u8(..3) > 0).then(|| self.sent.to_string());
        let request = match &state {
            Some(value) => format!("SET {} {value} GET", self.key),
            None => format!("GETDEL {}", self.key),
        };
        let asking = if std::mem::take(&mut self.is_asking) { "ASKING\n" } else { "" };
        match self.caller.call(group, self.node, &format!("{asking}{request}")) {
            true => self.possible.push(state),
            false => self.node = self.random.usize(..NODES),
        }
        Ok(())
    }

    fn take(&mut self, answer: Answer) -> Verdict {
        match answer {
            Answer::Strings(mut strings) => {
                let (old, new) = (strings.pop(), self.possible.pop().flatten());
                // That wrote nothing, so a primary that has been replaced can answer it too.
                if old.is_none() && new.is_none() {
                    return Ok(());
                }
                if self.is_checked && !self.possible.contains(&old) {
                    return Err(format!(
                        "lost: {} held {old:?}, and not one of {:?}",
                        self.key, self.possible
                    ));
                }
                self.possible = vec![new];
                self.acknowledged += 1;
            }
            Answer::Error(error) => match Vec::from_iter(error.split([' ', ':']))[..] {
                [code @ ("MOVED" | "ASK"), _, _, port] => {
                    self.possible.pop();
                    self.node =
                        (0..NODES).find(|&it| address(it).1.to_string() == port).ok_or(&*error)?;
                    self.is_asking = code == "ASK";
                }
                ["UNCONFIRMED" | "MISCONF", ..] => self.node = self.random.usize(..NODES),
                ["CLUSTERDOWN" | "TRYAGAIN" | "LOADING" | "NOREPLICAS" | "READONLY", ..] => {
                    self.possible.pop();
                    self.node = self.random.usize(..NODES);
                }
                _ => return Err(format!("an error is out of place: {error}")),
            },
            Answer::Unknown => self.node = self.random.usize(..NODES),
        }
        Ok(())
    }
}
