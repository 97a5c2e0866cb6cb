use super::*;

#[test]
fn a_crate_depends_only_on_the_layers_above_it() {
    let base = ["ops", "core", "backbone", "hub", "data-core", "data", "train", "diffusion", "rl"];
    let top = ["ml", "bench", "serve", "cli", "python"];
    let metadata =
        Command::new(env!("CARGO")).args(["metadata", "--no-deps", "--format-version", "1"]).output().unwrap();
    let (metadata, mut checked): (Value, _) = (serde_json::from_slice(&metadata.stdout).unwrap(), 0);
    for package in metadata["packages"].as_array().unwrap() {
        let name = package["name"].as_str().unwrap().trim_start_matches("tacit-");
        for dependency in
            package["dependencies"].as_array().unwrap().iter().filter(|dependency| dependency["kind"].is_null())
        {
            assert_ne!(name, "xtask", "xtask must start without a build");
            let Some(needed) = dependency["name"].as_str().unwrap().strip_prefix("tacit-") else { continue };
            let allowed = match base.iter().position(|&layer| layer == name) {
                Some(layer) => base[..layer].contains(&needed),
                None => match top.iter().position(|&layer| layer == name) {
                    Some(layer) => !top[layer..].contains(&needed) && needed != "testkit",
                    None => base.contains(&needed) && !["hub", "data-core", "data", "train"].contains(&needed),
                },
            };
            assert!(allowed, "{name} may not depend on {needed}");
            checked += 1;
        }
    }
    assert!(checked > 15);
}

#[test]
fn one_method_without_the_hub_needs_no_tls_no_parquet_and_no_other_method() {
    let tree = |features: &str| {
        let arguments = "tree --package tacit-ml --edges no-dev --prefix none --no-default-features --features";
        let output = Command::new(env!("CARGO")).args(arguments.split(' ')).arg(features).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let tree = String::from_utf8(output.stdout).unwrap();
        ["rustls", "reqwest", "parquet", "image", "tacit-dart"].map(|name| tree.contains(&format!("\n{name} v")))
    };
    assert_eq!(tree("mutor"), [false; 5]);
    assert_eq!(tree("default"), [true; 5]);
}

/// `tacit bench traffic` counts the calls of `tacit_ops::read`, and so would miss any other way back to the host.
#[test]
fn every_read_of_a_device_is_counted() {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut paths: Vec<_> = fs::read_dir(crates).unwrap().flatten().map(|entry| entry.path().join("src")).collect();
    let mut reading = Vec::new();
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(fs::read_dir(path).unwrap().flatten().map(|entry| entry.path()));
        } else if path.extension() == Some("rs".as_ref())
            && !path.ends_with("tests.rs")
            && !path.to_string_lossy().contains("testkit")
        {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[test]").next().unwrap().lines().filter(|line| !line.trim().starts_with("//"));
            let reads = |line: &&str| {
                ["into_data(", ".to_data", "into_scalar", ".sort(1)", "argsort"].iter().any(|call| line.contains(call))
            };
            reading.extend(code.filter(reads).map(|_| path.file_name().unwrap().to_owned()));
        }
    }
    assert_eq!(reading, ["device.rs"]);
}
