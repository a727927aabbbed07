//! Prometheus's text format, and as much of HTTP as a scrape needs.

use std::fmt::{Display, Write};

use crate::histogram::Histogram;

const MAX_REQUEST: usize = 16 * 1024;
/// The upper bounds of the buckets for durations, in microseconds. Each is one less than a power
/// of four, and so ends one of the histogram's own buckets.
const BOUNDS: [u64; 10] = [15, 63, 255, 1023, 4095, 16_383, 65_535, 262_143, 1_048_575, 4_194_303];

/// A status and a body.
type Response = (&'static str, String);

/// The response to a request, once `input` has all of it. `get` gives the status and the body for
/// a path that it knows.
pub fn respond(input: &[u8], get: impl FnOnce(&[u8]) -> Option<Response>) -> Option<String> {
    if memchr::memmem::find(input, b"\r\n\r\n").is_none() && input.len() <= MAX_REQUEST {
        return None;
    }
    let mut words = input.split(|byte| b" ?".contains(byte));
    let method = words.next().filter(|method| matches!(*method, b"GET" | b"HEAD"));
    let found = method.and(words.next()).and_then(get);
    let (status, body) =
        found.unwrap_or(("404 Not Found", "Try GET /metrics or GET /health\n".into()));
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Some(head + if method == Some(b"HEAD") { "" } else { &body })
}

#[derive(Default)]
pub struct Page(pub String);

impl Page {
    pub fn describe(&mut self, name: &str, kind: &str, help: &str) {
        _ = writeln!(self.0, "# HELP amberkv_{name} {help}\n# TYPE amberkv_{name} {kind}");
    }

    /// Label values are names of ours, numbers and checked host names, so none needs escaping.
    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        _ = writeln!(self.0, "amberkv_{name}{labels} {value}");
    }

    pub fn family<V: Display>(&mut self, name: &str, help: &str, samples: Vec<(String, V)>) {
        self.describe(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, vec![(String::new(), value)]);
    }

    pub fn durations(&mut self, name: &str, labels: &str, micros: &Histogram) {
        let with = |bound: &dyn Display| {
            format!("{labels},le=\"{bound}\"").trim_start_matches(',').to_owned()
        };
        for bound in BOUNDS {
            let within = micros.cumulative().take_while(|(value, _)| *value <= bound).last();
            let (seconds, count) = ((bound + 1) as f64 / 1e6, within.map_or(0, |it| it.1));
            self.sample(&format!("{name}_bucket"), &with(&seconds), count);
        }
        self.sample(&format!("{name}_bucket"), &with(&"+Inf"), micros.count());
        self.sample(&format!("{name}_sum"), labels, micros.sum() as f64 / 1e6);
        self.sample(&format!("{name}_count"), labels, micros.count());
    }
}
