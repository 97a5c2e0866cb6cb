use super::*;

#[test]
fn a_crate_depends_only_on_the_layers_above_it() {
    let base = ["ops", "core", "backbone", "hub", "data", "train", "diffusion", "rl"];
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
                None => name == "cli" || (base.contains(&needed) && !["hub", "data", "train"].contains(&needed)),
            };
            assert!(allowed, "{name} may not depend on {needed}");
            checked += 1;
        }
    }
    assert!(checked > 15);
}
