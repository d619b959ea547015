//! A finding as annotated source.

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

use crate::lint::{Finding, Severity};

pub fn render(file: &str, finding: &Finding, color: bool) -> String {
    let Finding { rule, message, help, start, excerpt, .. } = finding;
    let level = match rule.severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
        Severity::Note => Level::NOTE,
    };
    let visible = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let file: String = file.chars().map(visible).collect();
    let message: String = message.chars().map(visible).collect();
    let mut group = Group::with_title(level.primary_title(message).id(rule.name));
    let mark = AnnotationKind::Primary.span(excerpt.span.clone());
    let mut snippet = Snippet::source(&excerpt.text).line_start(start.line).annotation(mark);
    // A snippet works its column out from the text that it has.
    if excerpt.starts_line {
        snippet = snippet.path(file);
    } else {
        group = group.element(Origin::path(file).line(start.line).char_column(start.column));
    }
    let renderer = if color { Renderer::styled() } else { Renderer::plain() };
    renderer.render(&[group.element(snippet).element(Level::HELP.message(*help))])
}
