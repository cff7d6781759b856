//! Generates the gRPC code. protox reads the `.proto` files, so that no `protoc` is needed.

const SERVICES: [&str; 4] = [
    "leafward/v1alpha1/application.proto",
    "leafward/v1alpha1/control.proto",
    "leafward/v1alpha1/experiment.proto",
    "leafward/v1alpha1/link.proto",
];

const STORE: &str = "leafward/v1alpha1/store.proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=leafward");
    tonic_prost_build::configure()
        .codec_path("crate::codec::SliceCodec")
        .btree_map(".")
        .skip_debug([
            ".leafward.v1alpha1.Endpoint",
            ".leafward.v1alpha1.Secret",
            ".leafward.v1alpha1.SinkSettings",
        ])
        .compile_fds(protox::compile(SERVICES.iter().chain([&STORE]), ["."])?)?;
    Ok(())
}
