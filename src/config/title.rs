//! `proc-title-template`: what `ps` shows of the server.

use std::path::PathBuf;

use super::syntax::{Refusal, Syntax, utf8};

/// What a template may name between braces.
#[derive(Clone, Copy)]
pub struct TitleParts<'a> {
    pub program: &'a str,
    pub bind: Option<&'a str>,
    pub port: u16,
    pub tls_port: u16,
    pub unixsocket: &'a Option<PathBuf>,
    pub file: &'a Option<PathBuf>,
    pub is_cluster: bool,
}

impl TitleParts<'_> {
    /// `None` if the template names something unknown, or leaves a brace open. `{{` is a brace.
    pub fn expand(self, mut template: &str) -> Option<String> {
        let mut title = String::new();
        while let Some((text, rest)) = template.split_once('{') {
            let (value, rest) = match rest.strip_prefix('{') {
                Some(rest) => ("{".into(), rest),
                None => rest.split_once('}').and_then(|it| Some((self.value(it.0)?, it.1)))?,
            };
            title.extend([text, &value]);
            template = rest;
        }
        Some((title + template).trim_matches(' ').into())
    }

    fn value(self, name: &str) -> Option<String> {
        let path = |path: &Option<PathBuf>| Some(path.as_ref()?.display().to_string());
        Some(match name {
            "title" => self.program.into(),
            "listen-addr" => match (self.port, self.tls_port) {
                (0, 0) => format!("unixsocket:{}", self.value("unixsocket")?),
                (0, port) | (port, _) => format!("{}:{port}", self.bind.unwrap_or("*")),
            },
            "server-mode" => if self.is_cluster { "[cluster]" } else { "" }.into(),
            "config-file" => path(self.file).unwrap_or("-".into()),
            "port" => self.port.to_string(),
            "tls-port" => self.tls_port.to_string(),
            "unixsocket" => path(self.unixsocket).unwrap_or_default(),
            _ => return None,
        })
    }
}

pub struct Template;

impl Syntax<String> for Template {
    fn parse(&self, text: &[u8], _: &String) -> Result<String, Refusal> {
        let (template, none) = (utf8(text)?, &None);
        let sample = TitleParts {
            program: "a",
            is_cluster: false,
            bind: None,
            port: 1,
            tls_port: 1,
            unixsocket: none,
            file: none,
        };
        match sample.expand(template) {
            Some(title) if !title.is_empty() => Ok(template.into()),
            _ => Err("template format is invalid or contains unknown variables".into()),
        }
    }

    fn show(&self, template: &String) -> Vec<u8> {
        template.clone().into()
    }

    fn describe(&self) -> String {
        "text with `{title}`, `{listen-addr}`, `{server-mode}`, `{port}`, `{tls-port}`, \
         `{unixsocket}` or `{config-file}`"
            .into()
    }
}
