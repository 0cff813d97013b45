//! Compiles the protocol with `protox`, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=thresher.proto");
    let descriptors = protox::compile(["thresher.proto"], ["."])?;
    Ok(tonic_prost_build::configure()
        .type_attribute("thresher.v1.Worker", "#[derive(serde::Serialize)]")
        .compile_fds(descriptors)?)
}
