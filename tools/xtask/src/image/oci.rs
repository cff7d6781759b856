//! Writes the OCI image layout as one tar file. The same binary always gives the same bytes.

use std::fmt;
use std::io::{self, Write};
use std::str::FromStr;

use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};

use super::elf::Program;

const MEDIA_TYPE: &str = "application/vnd.oci.image";
/// The user is numeric, so that the kubelet can verify `runAsNonRoot`.
const USER: &str = "65532:65532";
/// A static glibc has these two name services built in, and cannot load any other.
const NSSWITCH: &[u8] = b"hosts: files dns\n";

/// An image's fully qualified name, under which containerd looks it up.
#[derive(Clone)]
pub struct Reference {
    repository: String,
    tag: String,
}

impl FromStr for Reference {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, tag) = text
            .rsplit_once(':')
            .filter(|(_, tag)| !tag.contains('/'))
            .ok_or("give both a repository and a tag, as in localhost/leafward:dev")?;
        let is_word = |word: &str, marks: &str| {
            !word.is_empty()
                && word
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
        };
        if !name.split('/').all(|part| is_word(part, "._-:")) || name != name.to_lowercase() {
            return Err(format!(
                "{name:?} is no repository: use lower-case letters, digits and . _ - /"
            ));
        }
        if !is_word(tag, "._-") {
            return Err(format!("{tag:?} is no tag: use letters, digits and . _ -"));
        }
        let repository = match name.split_once('/') {
            Some((host, _)) if host == "localhost" || host.contains(['.', ':']) => name.to_owned(),
            // The kubelet would look for a bare name under its default registry, and not find the import.
            _ => {
                return Err(format!(
                    "begin the name with a host, as in localhost/{name}:{tag}"
                ));
            }
        };
        Ok(Reference {
            repository,
            tag: tag.to_owned(),
        })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.repository, self.tag)
    }
}

pub struct Archive {
    pub bytes: Vec<u8>,
    /// The size of each program's layer, which is what a host downloads.
    pub layer_sizes_bytes: Vec<usize>,
}

pub fn archive(programs: &[Program], name: &Reference, is_compressed: bool) -> io::Result<Archive> {
    let mut layout = Tar::new();
    layout.add_folders(&["blobs/", "blobs/sha256/"])?;
    let (manifests, layer_sizes_bytes): (Vec<_>, _) = programs
        .iter()
        .map(|program| add_platform(&mut layout, program, is_compressed))
        .collect::<io::Result<_>>()?;
    let index = |manifests: &[Value]| {
        json!({"schemaVersion": 2, "mediaType": format!("{MEDIA_TYPE}.index.v1+json"), "manifests": manifests}).to_string()
    };
    // Each entry of the outer index is an image of its own, so the platforms go in an inner one.
    let mut entry = layout.add_blob("index.v1+json", index(&manifests).as_bytes())?;
    entry["annotations"] = json!({
        "io.containerd.image.name": name.to_string(),
        "org.opencontainers.image.ref.name": name.to_string(),
    });
    layout.add("index.json", 0o644, index(&[entry]).as_bytes())?;
    layout.add("oci-layout", 0o644, br#"{"imageLayoutVersion":"1.0.0"}"#)?;
    Ok(Archive {
        bytes: layout.finish()?,
        layer_sizes_bytes,
    })
}

/// Adds one platform's image. Returns the descriptor of its manifest, and the size of its layer.
fn add_platform(
    layout: &mut Tar,
    program: &Program,
    is_compressed: bool,
) -> io::Result<(Value, usize)> {
    let arch = program.arch;
    let mut files = Tar::new();
    files.add_folders(&["bin/", "etc/"])?;
    files.add("bin/leafward", 0o755, &program.bytes)?;
    files.add("etc/nsswitch.conf", 0o644, NSSWITCH)?;
    let files = files.finish()?;

    let (layer, layer_bytes) = if is_compressed {
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        gzip.write_all(&files)?;
        let gzip = gzip.finish()?;
        (layout.add_blob("layer.v1.tar+gzip", &gzip)?, gzip.len())
    } else {
        (layout.add_blob("layer.v1.tar", &files)?, files.len())
    };
    let config = json!({
        "architecture": arch.oci_name(),
        "os": "linux",
        "config": {
            "User": USER,
            "Entrypoint": ["/bin/leafward"],
            "Env": ["PATH=/bin"],
            "Labels": {
                "org.opencontainers.image.title": "leafward",
                "org.opencontainers.image.version": env!("CARGO_PKG_VERSION"),
                "org.opencontainers.image.licenses": env!("CARGO_PKG_LICENSE"),
            },
        },
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{}", sha256(&files))]},
    });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": format!("{MEDIA_TYPE}.manifest.v1+json"),
        "config": layout.add_blob("config.v1+json", config.to_string().as_bytes())?,
        "layers": [layer],
    });
    let mut entry = layout.add_blob("manifest.v1+json", manifest.to_string().as_bytes())?;
    entry["platform"] = json!({"architecture": arch.oci_name(), "os": "linux"});
    Ok((entry, layer_bytes))
}

fn sha256(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

struct Tar(tar::Builder<Vec<u8>>);

impl Tar {
    fn new() -> Self {
        Tar(tar::Builder::new(Vec::new()))
    }

    fn add(&mut self, path: &str, mode: u32, bytes: &[u8]) -> io::Result<()> {
        let mut header = tar::Header::new_ustar();
        header.set_entry_type(if path.ends_with('/') {
            tar::EntryType::Directory
        } else {
            tar::EntryType::Regular
        });
        header.set_mode(mode);
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(bytes.len() as u64);
        self.0.append_data(&mut header, path, bytes)
    }

    fn add_folders(&mut self, paths: &[&str]) -> io::Result<()> {
        paths.iter().try_for_each(|path| self.add(path, 0o755, &[]))
    }

    /// Returns the blob's descriptor.
    fn add_blob(&mut self, kind: &str, bytes: &[u8]) -> io::Result<Value> {
        let digest = sha256(bytes);
        self.add(&format!("blobs/sha256/{digest}"), 0o644, bytes)?;
        Ok(
            json!({"mediaType": format!("{MEDIA_TYPE}.{kind}"), "digest": format!("sha256:{digest}"), "size": bytes.len()}),
        )
    }

    fn finish(self) -> io::Result<Vec<u8>> {
        self.0.into_inner()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::io::Read;

    use super::*;
    use crate::image::Arch;

    fn check(input: &str, expected: Option<&str>) {
        assert_eq!(
            input
                .parse::<Reference>()
                .ok()
                .map(|name| name.to_string())
                .as_deref(),
            expected
        );
    }

    #[test]
    fn a_name_has_a_host_and_a_tag() {
        check("leafward:1", None);
        check("me/leafward:1", None);
        check("localhost/leafward:dev", Some("localhost/leafward:dev"));
        check("host:5000/leafward:1", Some("host:5000/leafward:1"));
        check("host:5000/leafward", None);
        check("Leafward:1", None);
        check("leafward:", None);
    }

    fn unpack(tar: impl Read) -> HashMap<String, Vec<u8>> {
        let mut files = HashMap::new();
        for entry in tar::Archive::new(tar).entries().unwrap() {
            let mut entry = entry.unwrap();
            let path = entry.path().unwrap().display().to_string();
            entry.read_to_end(files.entry(path).or_default()).unwrap();
        }
        files
    }

    #[test]
    fn one_name_leads_each_platform_to_its_binary() {
        let programs = [Arch::Amd64, Arch::Arm64].map(|arch| Program {
            arch,
            bytes: arch.rust_name().into(),
        });
        let bytes = archive(&programs, &"localhost/a:b".parse().unwrap(), true)
            .unwrap()
            .bytes;
        let files = unpack(&bytes[..]);
        let blob = |descriptor: &Value| {
            let blob = &files[&format!(
                "blobs/{}",
                descriptor["digest"].as_str().unwrap().replace(':', "/")
            )];
            assert_eq!(descriptor["size"], blob.len());
            &blob[..]
        };
        let parse = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).unwrap();
        let images = parse(&files["index.json"])["manifests"].take();
        assert_eq!(images.as_array().unwrap().len(), 1);
        let platforms = parse(blob(&images[0]))["manifests"].take();
        for (index, program) in programs.iter().enumerate() {
            assert_eq!(
                platforms[index]["platform"]["architecture"],
                program.arch.oci_name()
            );
            let manifest = parse(blob(&platforms[index]));
            let config = parse(blob(&manifest["config"]));
            let mut layer = Vec::new();
            flate2::read::GzDecoder::new(blob(&manifest["layers"][0]))
                .read_to_end(&mut layer)
                .unwrap();
            assert_eq!(
                config["rootfs"]["diff_ids"][0],
                format!("sha256:{}", sha256(&layer))
            );
            assert_eq!(config["config"]["User"], USER);
            assert_eq!(unpack(&layer[..])["bin/leafward"], program.bytes);
            assert_eq!(config["architecture"], program.arch.oci_name());
        }
    }
}
