//! Comments that turn rules off: `-- pgbft-ignore RULE, RULE` and `-- pgbft-ignore-file RULE`.

use std::ops::Range;

use super::code::Code;
use super::finding::Hit;
use super::rules::RuleSet;
use super::segment::Place;

const MARKER: &str = "pgbft-ignore";

/// Drops the hits that the comments of `code` cover, and adds to `in_file` what they turn off from
/// here to the end of the file.
pub fn apply(code: &Code, place: Place, hits: &mut Vec<Hit>, in_file: &mut RuleSet) {
    let text = code.text.as_bytes();
    let follows = |dash: usize| {
        text.get(dash + 1..dash + 7).is_some_and(|word| word.eq_ignore_ascii_case(b"ignore"))
    };
    if !memchr::memchr_iter(b'-', text).any(follows) {
        return;
    }
    let scopes = scopes(code, place, in_file);
    hits.sort_by_key(|hit| hit.span.start);
    // Each scope is opened and closed once as the hits go by.
    let (mut waiting, mut open) = (scopes.into_iter().peekable(), Vec::<Scope>::new());
    hits.retain(|hit| {
        while let Some(scope) = waiting.next_if(|scope| scope.bytes.start <= hit.span.start) {
            open.retain(|other| other.rules != scope.rules || other.bytes.end > scope.bytes.end);
            open.retain(|other| other.bytes.end > hit.span.start);
            open.truncate(OPEN_SCOPES_MAX);
            open.push(scope);
        }
        !open.iter().any(|scope| scope.bytes.end > hit.span.start && scope.rules.has(hit.rule))
    });
}

/// Overlapping comments that name different sets of rules.
const OPEN_SCOPES_MAX: usize = 64;

struct Scope {
    bytes: Range<usize>,
    rules: RuleSet,
}

/// A comment on a line of its own covers the code up to the next semicolon, or all of a client's
/// statement if it comes first. One after a semicolon covers the code that this ends. One after
/// other code covers its line.
fn scopes(code: &Code, place: Place, in_file: &mut RuleSet) -> Vec<Scope> {
    let (all, text) = (code.all(), code.text);
    let (mut scopes, mut unended) = (Vec::<Scope>::new(), Vec::new());
    let (mut gap_start, mut statement) = (0, 0..0);
    for at in all.start..=all.end {
        let token = if at < all.end { code.span(at..at + 1) } else { text.len()..text.len() };
        let gap = &text[gap_start..token.start];
        let lines = (gap.len() > MARKER.len()).then(|| gap.split('\n').enumerate());
        for (number, line) in lines.into_iter().flatten() {
            let Some((rules, whole_file)) = directive(line) else { continue };
            if whole_file {
                in_file.extend(rules);
            } else if at == all.start && place == Place::Client {
                scopes.push(Scope { bytes: 0..text.len(), rules });
            } else if number > 0 || at == all.start {
                unended.push(scopes.len());
                scopes.push(Scope { bytes: gap_start..text.len(), rules });
            } else if code.is(at - 1, b';') {
                scopes.push(Scope { bytes: statement.clone(), rules });
            } else {
                let near = text.floor_char_boundary(gap_start.saturating_sub(LINE_BYTES_MAX));
                let line_start = near + text[near..gap_start].rfind('\n').unwrap_or(0);
                let line_end =
                    text[gap_start..].bytes().take(LINE_BYTES_MAX).position(|b| b == b'\n');
                let end = line_end.map_or(text.len(), |length| gap_start + length);
                scopes.push(Scope { bytes: line_start..end, rules });
            }
        }
        if code.is(at, b';') {
            statement = statement.end..token.end;
            unended.drain(..).for_each(|scope| scopes[scope].bytes.end = token.end);
        }
        gap_start = token.end;
    }
    scopes.sort_by_key(|scope| scope.bytes.start);
    scopes
}

/// How far a comment reaches along its line.
const LINE_BYTES_MAX: usize = 4096;

/// The rules that a line of comment names, and whether it is about the whole file.
fn directive(line: &str) -> Option<(RuleSet, bool)> {
    let comment = line.trim_ascii_start().trim_start_matches(['-', '/', '*', ' ', '\t']);
    let (marker, rest) = comment.split_at_checked(MARKER.len())?;
    if !marker.eq_ignore_ascii_case(MARKER) {
        return None;
    }
    let rest = rest.to_ascii_lowercase();
    let (rest, whole_file) = rest.strip_prefix("-file").map_or((&*rest, false), |r| (r, true));
    if !rest.is_empty() && !rest.starts_with([' ', '\t', ':', '*']) {
        return None;
    }
    let names = rest.trim_start_matches(':').split("--").next()?.split(['*', ':']).next()?;
    let mut names = names.split([',', ' ', '\t', '\r']).filter(|name| !name.is_empty()).peekable();
    if names.peek().is_none() {
        return Some((RuleSet::ALL, whole_file));
    }
    Some((names.filter_map(super::rule).collect(), whole_file))
}
