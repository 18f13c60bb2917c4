//! From text to JSON values and their lines.

use super::json::Json;

const LONGEST_CASE: usize = 16 << 20;

/// Each value, or each item of an array, with its line. A syntax error costs only its own case.
pub(super) struct Cases<'a> {
    text: &'a str,
    at: usize,
    line: usize,
    /// The line of a `[` that has not been closed.
    open_array: Option<usize>,
}

impl<'a> Cases<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            text,
            at: 0,
            line: 1,
            open_array: None,
        }
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn advance(&mut self, len: usize) {
        self.line += self.rest()[..len].matches('\n').count();
        self.at += len;
    }

    /// Says whether there is another value.
    fn skip_to_value(&mut self) -> bool {
        loop {
            // Files that were joined carry their marks into the middle.
            let between = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | ',');
            self.advance(self.rest().len() - self.rest().trim_start_matches(between).len());
            match (self.rest().chars().next(), self.open_array) {
                (Some('['), None) => self.open_array = Some(self.line),
                (Some(']'), Some(_)) => self.open_array = None,
                (next, _) => return next.is_some(),
            }
            self.advance(1);
        }
    }

    /// Goes to the next line that starts a case. An object that is indented further than the broken
    /// one is taken for a part of it.
    fn skip_broken_value(&mut self) {
        let before = self.text[..self.at].rsplit('\n').next().unwrap_or_default();
        let deepest = match self.rest().starts_with('{') {
            true => before.len(),
            false => usize::MAX,
        };
        let starts_a_case = |line: &str| {
            let content = line.trim_start_matches([' ', '\t']);
            let opens = content.trim_start_matches(['\u{feff}', ',', '[', ' ']);
            let indent = line.len() - content.len();
            (opens.starts_with('{') && indent <= deepest)
                || (content.trim_end() == "[" && indent == 0)
        };
        let mut lines = self.rest().split_inclusive('\n');
        let first = lines.next().unwrap_or_default();
        let others: usize = lines
            .take_while(|line| !starts_a_case(line))
            .map(str::len)
            .sum();
        self.advance(first.len() + others);
        // The array's end may have gone by unseen.
        if self.rest().is_empty() || self.rest().starts_with('[') {
            self.open_array = None;
        }
    }
}

impl<'a> Iterator for Cases<'a> {
    type Item = (usize, Result<Json<'a>, String>);

    fn next(&mut self) -> Option<Self::Item> {
        if !self.skip_to_value() {
            let unclosed = "not JSON: this array is never closed".into();
            return self.open_array.take().map(|line| (line, Err(unclosed)));
        }
        let (line, rest) = (self.line, self.rest());
        let error = match Json::first_in(rest, LONGEST_CASE)? {
            Ok(value) => {
                self.advance(value.text().len());
                return Some((line, Ok(value)));
            }
            Err(error) => error,
        };
        self.skip_broken_value();
        if error.is_eof() && rest.len() > LONGEST_CASE {
            return Some((
                line,
                Err("the case is over the limit of 16 MiB of text".into()),
            ));
        }
        // The parser's own position counts from the start of the value.
        let text = error.to_string();
        let reason = text.split(" at line ").next().unwrap_or_default();
        let message = match error.line() {
            lines @ 2.. if !error.is_eof() => {
                format!("not JSON: {reason} on line {}", line + lines - 1)
            }
            _ => format!("not JSON: {reason}"),
        };
        Some((line, Err(message)))
    }
}
