//! Numbers as people type them.

const NAMES: [(&str, u64); 11] = [
    ("BUS_SPACE_MAXADDR", u64::MAX),
    ("BUS_SPACE_MAXADDR_24BIT", (1 << 24) - 1),
    ("BUS_SPACE_MAXADDR_32BIT", (1 << 32) - 1),
    ("BUS_SPACE_MAXADDR_40BIT", (1 << 40) - 1),
    ("BUS_SPACE_MAXADDR_46BIT", (1 << 46) - 1),
    ("BUS_SPACE_MAXADDR_48BIT", (1 << 48) - 1),
    ("BUS_SPACE_MAXSIZE", u64::MAX),
    ("BUS_SPACE_MAXSIZE_24BIT", (1 << 24) - 1),
    ("BUS_SPACE_MAXSIZE_32BIT", (1 << 32) - 1),
    ("BUS_SPACE_UNRESTRICTED", u64::MAX),
    ("PAGE_SIZE", 4096),
];

/// Decimal or hexadecimal, with `_` anywhere; a binary unit from K to T; or one of FreeBSD's names.
pub(super) fn parse(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_uppercase();
    if let Some(&(_, value)) = NAMES.iter().find(|(name, _)| *name == text) {
        return Some(value);
    }
    let text = text.replace('_', "");
    if let Some(digits) = text.strip_prefix("0X") {
        return u64::from_str_radix(digits, 16).ok();
    }
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let shift = match unit.trim() {
        "" | "B" => 0,
        "K" | "KB" | "KIB" => 10,
        "M" | "MB" | "MIB" => 20,
        "G" | "GB" | "GIB" => 30,
        "T" | "TB" | "TIB" => 40,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(1 << shift)
}
