//! Validates `placement`. Its errors would otherwise show only as a pod that is refused or never
//! scheduled.

use k8s_openapi::api::core::v1::{ResourceRequirements, Toleration};
use leafward_api::{FieldPath, Placement, did_you_mean, quoted};

use super::Errors;
use super::names::{is_label_key, is_label_value};

const ARCHITECTURES: [&str; 6] = ["amd64", "arm64", "arm", "ppc64le", "riscv64", "s390x"];
const OPERATORS: [&str; 4] = ["Equal", "Exists", "Gt", "Lt"];
const EFFECTS: [&str; 3] = ["NoSchedule", "PreferNoSchedule", "NoExecute"];
const RESOURCES: [&str; 3] = ["cpu", "memory", "ephemeral-storage"];
const LABEL_FORM: &str = "use at most 63 letters, digits, `-`, `_` and `.`";

pub(super) fn check(placement: &Placement, path: &FieldPath, errors: &mut Errors) {
    let arch_path = path.field("arch");
    match placement.arch.as_deref() {
        Some(arch @ ("x86_64" | "x86-64" | "x64" | "aarch64")) => {
            let known = if arch == "aarch64" { "arm64" } else { "amd64" };
            let message = format!("unknown architecture `{arch}`");
            errors.advise(arch_path, message, format!("Kubernetes calls it `{known}`"));
        }
        Some(arch) => check_choice(arch, "architecture", &ARCHITECTURES, arch_path, errors),
        None => {}
    }
    for (key, value) in &placement.node_selector {
        for (text, is_valid, part) in [
            (key, is_label_key(key), "key"),
            (value, is_label_value(value), "value"),
        ] {
            if !is_valid {
                let message = format!("{} is not a valid label {part}", quoted(text));
                errors.advise(path.field("nodeSelector").field(key), message, LABEL_FORM);
            }
        }
    }
    for (index, toleration) in placement.tolerations.iter().enumerate() {
        check_toleration(toleration, &path.field("tolerations").index(index), errors);
    }
    if let Some(resources) = &placement.resources {
        check_resources(resources, &path.field("resources"), errors);
    }
}

fn check_choice(word: &str, noun: &str, choices: &[&str], path: FieldPath, errors: &mut Errors) {
    if !choices.contains(&word) {
        let advice = did_you_mean(word, "choices", choices.iter().copied());
        errors.advise(path, format!("unknown {noun} {}", quoted(word)), advice);
    }
}

fn check_toleration(toleration: &Toleration, path: &FieldPath, errors: &mut Errors) {
    let [key, operator, value, effect] = [
        &toleration.key,
        &toleration.operator,
        &toleration.value,
        &toleration.effect,
    ]
    .map(|field| field.as_deref().filter(|text| !text.is_empty()));
    for (field, word, choices) in [
        ("operator", operator, &OPERATORS[..]),
        ("effect", effect, &EFFECTS[..]),
    ] {
        if let Some(word) = word {
            check_choice(word, field, choices, path.field(field), errors);
        }
    }
    let message = match (key, operator, value) {
        (None, None | Some("Equal"), _) => "a toleration with no key needs `operator: Exists`",
        (_, Some("Exists"), Some(_)) => "a toleration with `operator: Exists` takes no value",
        _ => return,
    };
    errors.add(path.clone(), message);
}

fn check_resources(resources: &ResourceRequirements, path: &FieldPath, errors: &mut Errors) {
    for (field, quantities) in [
        ("requests", &resources.requests),
        ("limits", &resources.limits),
    ] {
        for (name, quantity) in quantities.iter().flatten() {
            let path = path.field(field).field(name);
            if !name.contains('/') && !name.starts_with("hugepages-") {
                check_choice(name, "resource", &RESOURCES, path.clone(), errors);
            }
            let limits = resources.limits.as_ref();
            let limit = limits.and_then(|limits| amount(&limits.get(name)?.0));
            match (amount(&quantity.0), limit) {
                (None, _) => {
                    let message = format!("{} is not a quantity", quoted(&quantity.0));
                    errors.advise(path, message, "write it like 100m, 0.5, 64Mi or 1Gi");
                }
                (Some(amount), Some(limit)) if amount > limit => {
                    errors.add(path, "the request is greater than the limit");
                }
                _ => {}
            }
        }
    }
}

fn amount(quantity: &str) -> Option<f64> {
    let suffix_start = quantity.find(|c: char| !c.is_ascii_digit() && !".+".contains(c));
    let (digits, suffix) = quantity.split_at(suffix_start.unwrap_or(quantity.len()));
    let position_in = |suffixes: &[&str]| suffixes.iter().position(|known| *known == suffix);
    if let Some(power) = position_in(&["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        return Some(digits.parse::<f64>().ok()? * 1024_f64.powi(power as i32));
    }
    // The exponent is parsed with the digits, because multiplying would make 700m and 0.7 unequal.
    match position_in(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]) {
        Some(position) => format!("{digits}e{}", 3 * (position as i32 - 3))
            .parse()
            .ok(),
        None => quantity
            .parse()
            .ok()
            .filter(|_| suffix.starts_with(['e', 'E'])),
    }
}
