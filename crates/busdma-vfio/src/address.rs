//! Naming a PCI function.

use std::{fmt, str::FromStr};

use crate::Error;

/// Where a PCI function is, parsed from `0000:03:00.0`, or `03:00.0` in domain 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PciAddress {
    domain: u32,
    bus: u32,
    slot: u32,
    function: u32,
}

impl FromStr for PciAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let field = |digits: &str, most: u32| {
            let value = u32::from_str_radix(digits, 16).ok();
            value.filter(|&value| value <= most && !digits.starts_with('+'))
        };
        let parse = || {
            let (rest, function) = text.rsplit_once('.')?;
            let (rest, slot) = rest.rsplit_once(':')?;
            let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
            Some(Self {
                domain: field(domain, u32::MAX)?,
                bus: field(bus, 0xff)?,
                slot: field(slot, 0x1f)?,
                function: field(function, 7)?,
            })
        };
        parse().ok_or_else(|| Error::InvalidAddress { text: text.into() })
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            domain,
            bus,
            slot,
            function,
        } = self;
        write!(f, "{domain:04x}:{bus:02x}:{slot:02x}.{function}")
    }
}

impl fmt::Debug for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::PciAddress;

    #[test]
    fn addresses_print_as_sysfs_names_them() {
        for (text, name) in [
            ("3:0.1", "0000:03:00.1"),
            ("10000:AF:1f.7", "10000:af:1f.7"),
        ] {
            assert_eq!(text.parse::<PciAddress>().unwrap().to_string(), name);
        }
    }

    #[test]
    fn whatever_is_accepted_prints_as_one_file_name_that_means_the_same() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let mut text: Vec<char> = "0000:3a:1f.7".chars().collect();
            for _ in 0..3 {
                let at = random.usize(..text.len());
                let stray = random.choice(['0', 'F', ':', '.', '/', '+', ' ', '\0', 'é']);
                text.splice(at..at + random.usize(..2), stray);
            }
            if let Ok(address) = String::from_iter(text).parse::<PciAddress>() {
                let name = address.to_string();
                assert!(
                    name.chars()
                        .all(|c| matches!(c, '0'..='9' | 'a'..='f' | ':' | '.'))
                );
                assert_eq!(name.parse::<PciAddress>().unwrap(), address);
                accepted += 1;
            }
        }
        assert!(accepted > 50, "{accepted}");
    }

    #[test]
    fn other_text_is_refused() {
        for text in [
            "",
            "03:00",
            "03:20.0",
            "03:00.8",
            "100:00.0",
            "+3:00.0",
            "../0:0.0",
            "0:0:0:0.0",
        ] {
            assert!(text.parse::<PciAddress>().is_err(), "{text}");
        }
    }
}
