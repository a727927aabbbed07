//! What the man page and the shells' completions say of each directive.

use super::directive::Role;
use super::index::{DIRECTIVES, Directive};
use super::{Config, word};

pub struct Summary {
    pub name: &'static str,
    pub meaning: &'static str,
    pub values: String,
    pub default: String,
}

/// The directives that have an effect.
pub fn summaries() -> impl Iterator<Item = Summary> {
    DIRECTIVES.iter().filter_map(|directive| {
        let Role::Effective(meaning) = directive.role else { return None };
        let (values, default) = (directive.setting.describe(), default_of(directive));
        Some(Summary { name: &directive.name, meaning, values, default })
    })
}

pub(super) fn default_of(directive: &Directive) -> String {
    match directive.setting.show(&Config::default()) {
        shown if shown.is_empty() => word(&shown),
        shown => shown.escape_ascii().to_string(),
    }
}
