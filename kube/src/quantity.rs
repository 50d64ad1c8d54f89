//! Kubernetes quantities, which here count bits a second.

use reserv_model::Rate;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(from = "String")]
pub struct Bits(pub u64);

impl Bits {
    /// Rounded up to the daemon's unit.
    pub fn rate(self) -> Rate {
        Rate(self.0.div_ceil(1000))
    }

    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl From<Rate> for Bits {
    fn from(rate: Rate) -> Self {
        Self(rate.0.saturating_mul(1000))
    }
}

/// Reads the API server's canonical form. An extended resource is a whole number, so a fraction such as a CPU's
/// `250m` is never needed, and reads as 0.
impl From<String> for Bits {
    fn from(text: String) -> Self {
        let (digits, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let power = |suffixes: [&'static str; 7]| (0..).zip(suffixes).find(|(_, known)| *known == suffix);
        let factor = if let Some((power, _)) = power(["", "k", "M", "G", "T", "P", "E"]) {
            1000u64.pow(power)
        } else if let Some((power, _)) = power(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
            1024u64.pow(power)
        } else {
            let exponent = suffix.strip_prefix(['e', 'E']).and_then(|exponent| exponent.parse().ok());
            exponent.map_or(0, |exponent| 10u64.saturating_pow(exponent))
        };
        Self(digits.parse().unwrap_or(u64::MAX).saturating_mul(factor))
    }
}

#[test]
fn every_canonical_spelling_is_read_and_none_overflows() {
    let read = |text: &str| Bits::from(text.to_owned());
    assert_eq!(["24M", "24000k", "24e6", "24000000"].map(read), [Bits(24_000_000); 4]);
    assert_eq!(read("3Mi").rate(), Rate(3146));
    assert_eq!(["99E", "1e99", "99999999999999999999"].map(read), [Bits(u64::MAX); 3]);
}
