//! Formats numbers and their units for people.

/// Rounds to three significant digits, with at most three decimals.
pub fn rounded(number: f64) -> String {
    let decimals = match number.abs() {
        99.95.. => 0,
        9.995.. => 1,
        0.9995.. => 2,
        _ => 3,
    };
    format!("{number:.decimals$}")
}

pub fn delay(ms: f64) -> String {
    match ms {
        999.5.. => format!("{} s", rounded(ms / 1000.0)),
        _ => format!("{} ms", rounded(ms)),
    }
}

/// Formats a value that a user chose, without rounding it to three digits or adding zeros.
pub fn exact_delay(ms: f64) -> String {
    let trimmed = |number: f64| (number * 1e6).round() / 1e6;
    match ms.abs() {
        1000.0.. => format!("{} s", trimmed(ms / 1000.0)),
        _ => format!("{} ms", trimmed(ms)),
    }
}

pub fn exact_duration(duration: std::time::Duration) -> String {
    exact_delay(duration.as_secs_f64() * 1000.0)
}

pub fn bytes(count: u64) -> String {
    match count {
        ..1000 => format!("{count} B"),
        1000..999_500 => format!("{} kB", rounded(count as f64 / 1e3)),
        999_500..999_500_000 => format!("{} MB", rounded(count as f64 / 1e6)),
        _ => format!("{} GB", rounded(count as f64 / 1e9)),
    }
}

pub fn bandwidth(bits_per_second: u64) -> String {
    match bits_per_second {
        ..1000 => format!("{bits_per_second} bit/s"),
        1000..1_000_000 => format!("{} kbit/s", bits_per_second as f64 / 1e3),
        _ => format!("{} Mbit/s", bits_per_second as f64 / 1e6),
    }
}

pub fn energy(joules: f64) -> String {
    match joules {
        999_500.0.. => format!("{} MJ", rounded(joules / 1e6)),
        999.5.. => format!("{} kJ", rounded(joules / 1e3)),
        _ => format!("{} J", rounded(joules)),
    }
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// Puts a comma between thousands.
pub fn count(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", self::count(count / 1000), count % 1000),
    }
}

pub fn counted(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", count(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_rounds_up_takes_the_next_unit() {
        assert_eq!(
            [0.0123, 0.9996, 9.996, 999.4, 999.6, 61_234.0].map(delay),
            [
                "0.012 ms", "1.00 ms", "10.0 ms", "999 ms", "1.00 s", "61.2 s"
            ]
        );
        assert_eq!(
            [999, 18_204, 999_700].map(bytes),
            ["999 B", "18.2 kB", "1.00 MB"]
        );
        assert_eq!([7, 1_002_030].map(count), ["7", "1,002,030"]);
    }
}
