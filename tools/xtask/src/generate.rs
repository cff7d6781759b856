//! Writes or checks the generated files: the CRDs, the chart's copy of them, the API reference, the
//! dashboards and the example factories.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

const NOTICE: &str =
    "Written by `cargo xtask generate` from the types in crates/api/. Do not edit.";
const CRD_FOLDER: &str = "crds";
const REFERENCE_FILE: &str = "docs/reference/api.md";
const CHART_FILE: &str = "charts/leafward/templates/crds.yaml";

pub fn run(check: bool) -> anyhow::Result<()> {
    sync(crate::cargo::workspace_root(), check)
}

fn sync(root: &Path, check: bool) -> anyhow::Result<()> {
    let mut stale = Vec::new();
    for (name, text) in files()? {
        let path = root.join(&name);
        // Git may check files out with CRLF.
        if fs::read_to_string(&path).is_ok_and(|found| found.replace("\r\n", "\n") == text) {
            continue;
        }
        if check {
            stale.push(name.display().to_string());
        } else {
            fs::create_dir_all(path.parent().unwrap_or(root))
                .and_then(|()| fs::write(&path, text))
                .with_context(|| format!("cannot write {}", path.display()))?;
            println!("wrote {}", name.display());
        }
    }
    ensure!(
        stale.is_empty(),
        "out of date: {}; run `cargo xtask generate`",
        stale.join(", ")
    );
    Ok(())
}

fn files() -> anyhow::Result<BTreeMap<PathBuf, String>> {
    let mut files = BTreeMap::from_iter(crate::factory::files());
    files.extend(crate::dashboards::files());
    let mut chart = format!("{{{{- /* {NOTICE} */}}}}\n{{{{- if .Values.crds.install }}}}\n");
    let mut reference = format!("<!-- {NOTICE} -->\n{}", crate::reference::PREFACE);
    for crd in leafward_api::crds() {
        let path = Path::new(CRD_FOLDER).join(format!("{}.yaml", crd.spec.names.plural));
        let mut crd = serde_json::to_value(crd)?;
        // Without this default, Flux and `helm --wait` would treat an object with no status as
        // healthy.
        crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["status"]["default"] =
            json!({"observedGeneration": -1});
        files.insert(path, format!("# {NOTICE}\n{}", to_yaml(&crd)?));

        reference += &crate::reference::kind(&crd);

        // Deleting a CRD deletes all its objects, which an uninstall must not do.
        crd["metadata"]["annotations"] = json!({"helm.sh/resource-policy": "keep"});
        chart += "---\n";
        chart += &to_yaml(&crd)?.replace("{{", "{{ \"{{\" }}");
    }
    files.insert(CHART_FILE.into(), chart + "{{- end }}\n");
    files.insert(REFERENCE_FILE.into(), reference);
    Ok(files)
}

/// Keys are sorted, so the text does not depend on which features of serde_json are on.
fn to_yaml(value: &Value) -> anyhow::Result<String> {
    let mut sorted = value.clone();
    sorted.sort_all_objects();
    Ok(serde_saphyr::to_string(&sorted)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_yaml_reads_back_as_the_definition() {
        for crd in leafward_api::crds() {
            let value = json!(crd);
            assert_eq!(
                serde_saphyr::from_str::<Value>(&to_yaml(&value).unwrap()).unwrap(),
                value
            );
        }
    }

    #[test]
    fn a_check_names_the_file_that_drifted_and_leaves_it() {
        let root = tempfile::tempdir().unwrap();
        sync(root.path(), false).unwrap();
        sync(root.path(), true).unwrap();

        let path = root.path().join("crds/rules.yaml");
        fs::write(&path, "edited").unwrap();
        let error = sync(root.path(), true).unwrap_err().to_string();
        assert_eq!(
            error,
            "out of date: crds/rules.yaml; run `cargo xtask generate`"
        );
        assert_eq!(fs::read_to_string(path).unwrap(), "edited");
    }
}
