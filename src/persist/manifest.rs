//! The list of files that make up the AOF, in Redis's format.

use crate::config::{split_words, word};

#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub base: Option<Part>,
    /// In the order in which they are replayed.
    pub increments: Vec<Part>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ManifestError {
    line: usize,
    problem: &'static str,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        for (line, text) in (1..).zip(text.split(|&byte| byte == b'\n')) {
            if !text.trim_ascii().is_empty() && !text.starts_with(b"#") {
                manifest.add(text).map_err(|problem| ManifestError { line, problem })?;
            }
        }
        if manifest.parts().next().is_none() {
            return Err(ManifestError { line: 1, problem: "no file is listed" });
        }
        Ok(manifest)
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = split_words(line).filter(|words| words.len() % 2 == 0);
        let words = words.ok_or("expected pairs of a key and a value")?;
        let value = |key: &str| {
            let pair = words.chunks(2).find(|pair| pair[0].eq_ignore_ascii_case(key.as_bytes()))?;
            std::str::from_utf8(&pair[1]).ok()
        };
        let name = value("file").filter(|name| !name.contains('/')).ok_or("no valid file name")?;
        let sequence = value("seq").and_then(|text| text.parse().ok()).ok_or("no valid seq")?;
        let part = Part { name: name.to_owned(), sequence };
        let follows = |last: &Part| last.sequence < sequence;
        match value("type") {
            _ if self.lists(name) => return Err("the file is listed twice"),
            Some("b") if self.base.is_none() => self.base = Some(part),
            Some("b") => return Err("a second base"),
            Some("i") if self.increments.last().is_none_or(follows) => self.increments.push(part),
            Some("i") => return Err("increments out of order"),
            // A superseded file that Redis had yet to delete.
            Some("h") => {}
            _ => return Err("no valid type"),
        }
        Ok(())
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn lists(&self, name: &str) -> bool {
        self.parts().any(|part| part.name == name)
    }

    pub fn encode(&self) -> String {
        let line = |part: &Part, kind: char| {
            format!("file {} seq {} type {kind}\n", word(part.name.as_bytes()), part.sequence)
        };
        let base = self.base.iter().map(|part| line(part, 'b'));
        base.chain(self.increments.iter().map(|part| line(part, 'i'))).collect()
    }
}
