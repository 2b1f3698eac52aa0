//! Sizes, rates and lengths of time, read and shown as people write them.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{text:?} is not a {kind}; write it like {examples}")]
pub struct UnitError {
    text: String,
    kind: &'static str,
    examples: &'static str,
}

/// A number of bytes: `64MiB`, `64Mi`, `1.5GB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// Bytes per second, above zero: `150Mbit`, `20MB/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rate(pub u64);

/// A length of time: `10m`, `1h30m`, `0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);

/// A number with its prefix multiplied in, and the unit that is left: `1.5 KiB/s` is 1536 of `B/s`.
struct Quantity<'a> {
    number: f64,
    unit: &'a str,
}

impl<'a> Quantity<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let text = text.trim();
        let number_end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, unit) = text.split_at(number_end.unwrap_or(text.len()));
        let number: f64 = number.parse().ok()?;
        let unit = unit.trim_start();

        let prefix = unit.chars().next().and_then(|c| "kmgtp".find(c.to_ascii_lowercase()));
        let Some(prefix) = prefix else {
            return Some(Self { number, unit });
        };
        let power = prefix as i32 + 1;
        Some(match unit[1..].strip_prefix(['i', 'I']) {
            Some(unit) => Self {
                number: number * 1024f64.powi(power),
                unit,
            },
            None => Self {
                number: number * 1000f64.powi(power),
                unit: &unit[1..],
            },
        })
    }
}

fn whole(number: f64) -> Option<u64> {
    (number < i64::MAX as f64).then(|| number.round() as u64)
}

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let bytes = Quantity::parse(text).and_then(|Quantity { number, unit }| match unit {
            "" | "B" | "b" => whole(number),
            _ => None,
        });
        bytes.map(Size).ok_or_else(|| UnitError {
            text: text.into(),
            kind: "size",
            examples: "64MiB, 64Mi or 1GB",
        })
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    /// Bits and bytes differ eightfold, so a rate must say which it means.
    fn from_str(text: &str) -> Result<Self, UnitError> {
        let bytes = Quantity::parse(text).and_then(|Quantity { number, unit }| match unit {
            "B" | "B/s" | "Bps" => whole(number),
            "bit" | "Bit" | "bit/s" | "Bit/s" | "bps" | "b/s" => whole(number / 8.0),
            _ => None,
        });
        bytes.filter(|&bytes| bytes > 0).map(Rate).ok_or_else(|| UnitError {
            text: text.into(),
            kind: "rate above zero",
            examples: "150Mbit or 20MB/s",
        })
    }
}

impl FromStr for Period {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        // The cap keeps every sum of an instant and a period from overflowing.
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        humantime::parse_duration(text.trim())
            .ok()
            .filter(|&time| time <= CENTURY)
            .map(Period)
            .ok_or_else(|| UnitError {
                text: text.into(),
                kind: "length of time",
                examples: "30s, 10m or 1h30m",
            })
    }
}

fn show(f: &mut fmt::Formatter<'_>, number: u64, base: f64, units: [&str; 6]) -> fmt::Result {
    let power = (1..units.len())
        .take_while(|&power| number as f64 >= base.powi(power as i32))
        .count();
    let digits = usize::from(power > 0);
    let scaled = number as f64 / base.powi(power as i32);
    f.pad(&format!("{scaled:.digits$} {}", units[power]))
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show(f, self.0, 1024.0, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"])
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        show(f, self.0, 1000.0, ["B/s", "kB/s", "MB/s", "GB/s", "TB/s", "PB/s"])
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("64MiB", 64 << 20),
            ("64Mi", 64 << 20),
            (" 1.5 kb", 1500),
            ("4096", 4096),
            ("0", 0),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "MiB", "-1", "1.2.3", "64Mbit", "1e3", "99999999PiB", "1é"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        for (text, bytes) in [
            ("150Mbit", 18_750_000),
            ("20MB/s", 20_000_000),
            ("1Gbps", 125_000_000),
            ("1KiB", 1024),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bytes)), "{text}");
        }
        for text in ["100", "100M", "0Mbit", "20Mb", "fast"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn periods_need_a_unit_and_stay_in_range() {
        assert_eq!("1h30m".parse(), Ok(Period(Duration::from_secs(5400))));
        assert_eq!("0".parse(), Ok(Period(Duration::ZERO)));
        assert!("10".parse::<Period>().is_err());
        assert!("999999999999d".parse::<Period>().is_err());
    }

    #[test]
    fn shown_values_pick_their_unit() {
        assert_eq!(Size(1023).to_string(), "1023 B");
        assert_eq!(Size(3 << 19).to_string(), "1.5 MiB");
        assert_eq!(Rate(17_900_000).to_string(), "17.9 MB/s");
    }
}
