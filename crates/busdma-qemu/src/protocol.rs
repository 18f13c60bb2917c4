//! What QEMU says in its qtest protocol: a line for each command, with interrupts in between.

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message {
    Interrupt {
        line: u8,
        raised: bool,
    },
    /// A command succeeded, with a value if it was a read.
    Done(Option<u64>),
    /// A command failed, or this is no part of the protocol.
    Other(String),
}

impl Message {
    /// `line` has no line ending.
    pub(crate) fn parse(line: &[u8]) -> Self {
        let text = String::from_utf8_lossy(line);
        let words: Vec<_> = text.splitn(3, ' ').collect();
        let interrupt = |number: &str, raised| {
            let line = number.parse().ok()?;
            Some(Self::Interrupt { line, raised })
        };
        let value = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let known = match words[..] {
            _ if text.contains('+') => None,
            ["IRQ", "raise", number] => interrupt(number, true),
            ["IRQ", "lower", number] => interrupt(number, false),
            ["OK"] | ["OK", "little"] => Some(Self::Done(None)),
            ["OK", word] => value(word).map(|value| Self::Done(Some(value))),
            _ => None,
        };
        known.unwrap_or_else(|| Self::Other(text.into_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::Message;

    #[test]
    fn what_qemu_prints_is_read_back_and_any_damage_to_it_is_noticed() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (value, line, raised) = (
                random.u64(..) >> random.u32(..64),
                random.u8(..),
                random.bool(),
            );
            let change = if raised { "raise" } else { "lower" };
            for (text, meaning) in [
                (format!("OK {value:#06x}"), Message::Done(Some(value))),
                (
                    format!("IRQ {change} {line}"),
                    Message::Interrupt { line, raised },
                ),
                ("OK".into(), Message::Done(None)),
            ] {
                let mut bytes = text.into_bytes();
                assert_eq!(Message::parse(&bytes), meaning);
                let stray = *random.choice(b"+-z\0\r\xff").unwrap();
                bytes.insert(random.usize(..=bytes.len()), stray);
                assert!(
                    matches!(Message::parse(&bytes), Message::Other(_)),
                    "{bytes:?}"
                );
            }
        }
    }
}
