//! Takes a log line apart from the left, where spaces separate fields and quotes or brackets enclose some.

#[derive(Clone, Copy)]
pub(super) struct Fields<'a>(&'a [u8]);

/// Whether a backslash hides the character after it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Escapes {
    Backslash,
    None,
}

impl<'a> Fields<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self(line.trim_ascii())
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub fn is_at_quote(self) -> bool {
        self.0.starts_with(b"\"")
    }

    fn skip(&mut self, length: usize) {
        self.0 = self.0[length..].trim_ascii_start();
    }

    pub fn word(&mut self) -> Option<&'a [u8]> {
        let word = self.0.split(u8::is_ascii_whitespace).next().filter(|word| !word.is_empty())?;
        self.skip(word.len());
        Some(word)
    }

    /// Digits, or the `-` that stands for none.
    pub fn number(&mut self) -> Option<&'a [u8]> {
        self.word().filter(|word| *word == b"-" || word.iter().all(u8::is_ascii_digit))
    }

    pub fn bracketed(&mut self) -> Option<&'a [u8]> {
        let inside = self.0.strip_prefix(b"[")?;
        // No time is longer, and the bound keeps a line full of brackets from taking quadratic time.
        let length = inside.iter().take(64).position(|&byte| byte == b']')?;
        self.skip(length + 2);
        Some(&inside[..length])
    }

    /// Not every server escapes quotes, so the closing one is the first before a space and whatever `follows` accepts.
    pub fn quoted_before(&mut self, escapes: Escapes, follows: impl Fn(Self) -> bool) -> Option<&'a [u8]> {
        let inside = self.0.strip_prefix(b"\"")?;
        let mut index = 0;
        loop {
            index += inside.get(index..)?.iter().position(|&byte| byte == b'"' || byte == b'\\')?;
            let after = &inside[index + 1..];
            if inside[index] == b'\\' {
                index += usize::from(escapes == Escapes::Backslash);
            } else if after.first().is_none_or(u8::is_ascii_whitespace) && follows(Self(after.trim_ascii_start())) {
                self.skip(index + 2);
                return Some(&inside[..index]);
            }
            index += 1;
        }
    }

    /// A field that was added to nginx's format. It may be `key="some words"`, or a list such as `a, b : c`, which is
    /// how the variables for upstreams tell of retries.
    pub fn added(&mut self) -> Option<&'a [u8]> {
        if self.is_at_quote() {
            return self.any(Escapes::Backslash);
        }
        let (whole, mut ahead) = (self.0, *self);
        let mut last = self.word()?;
        if let Some(equals) = last.windows(2).position(|pair| pair == b"=\"") {
            ahead.skip(equals + 1);
            if ahead.any(Escapes::Backslash).is_some() {
                *self = ahead;
            }
        } else {
            ahead = *self;
            let goes_on = |last: &[u8], next: &[u8]| {
                (last.ends_with(b",") || last == b":" || next == b":") && !next.contains(&b'=')
            };
            while let Some(next) = ahead.word().filter(|next| goes_on(last, next)) {
                (last, *self) = (next, ahead);
            }
        }
        Some(whole[..whole.len() - self.0.len()].trim_ascii_end())
    }

    /// The next field, quoted or not.
    pub fn any(&mut self, escapes: Escapes) -> Option<&'a [u8]> {
        if self.is_at_quote() { self.quoted_before(escapes, |_| true) } else { self.word() }
    }
}

/// The method and the path of a request line, which are empty if the client sent something else.
pub(super) fn method_and_path(request: &[u8]) -> [&[u8]; 2] {
    let mut words = Fields::new(request);
    words.word().zip(words.word()).map(Into::into).unwrap_or_default()
}

/// The host of `host:port` or `[host]:port`.
pub(super) fn without_port(address: &[u8]) -> &[u8] {
    let colon = address.iter().rposition(|&byte| byte == b':');
    let host = colon
        .filter(|&colon| address[colon + 1..].iter().all(u8::is_ascii_digit))
        .map_or(address, |colon| &address[..colon]);
    host.strip_prefix(b"[").and_then(|host| host.strip_suffix(b"]")).unwrap_or(host)
}

/// Proxies append to a list of addresses, so the client comes first.
pub(super) fn first_address(list: &[u8]) -> &[u8] {
    list.split(|&byte| byte == b',').next().unwrap_or(list).trim_ascii()
}
