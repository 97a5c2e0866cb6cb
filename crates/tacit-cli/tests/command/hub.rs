//! The hub's variables and its cache, against a hub on loopback.

use tacit_testkit::MockHub;

use super::*;

fn serve() -> MockHub {
    MockHub::serve(Path::new(env!("CARGO_MANIFEST_DIR")).join("../tacit-hub/tests/models"))
}

/// A command whose home is the scratch folder, and which knows of no other hub, cache or token.
fn command(place: &Place, endpoint: &str, arguments: &str) -> Command {
    let mut command = place.command(arguments);
    let is_the_hubs =
        |name: &String| ["HF_", "HUGGING", "TRANSFORMERS_", "XDG_CACHE"].iter().any(|it| name.starts_with(it));
    std::env::vars().map(|(name, _)| name).filter(is_the_hubs).for_each(|name| _ = command.env_remove(name));
    command.env("HF_ENDPOINT", endpoint).envs(["HOME", "USERPROFILE"].map(|name| (name, place.path("home"))));
    command
}

#[test]
fn paths_are_expanded_and_the_token_is_read_from_its_file() {
    let place = Place::new();
    let hub = serve();
    let generate = || command(&place, &hub.endpoint, "generate --model gated/gpt2 --prompt a --max-tokens 1");
    assert!(ending(&mut generate()).1.contains("set HF_TOKEN"));
    tacit_core::storage::write(&place.path("home/mine/key"), "secret\r\n").unwrap();
    let variables = [("HF_HOME", "~/$PART"), ("HF_TOKEN_PATH", "~/${PART}/key"), ("PART", "mine")];
    assert_eq!(ending(generate().envs(variables)).0, Some(0));
    assert!(place.path("home/mine/hub/models--gated--gpt2/refs/main").is_file() && !place.path("~").exists());
}

#[test]
fn a_lora_run_works_without_a_network_on_what_python_has_downloaded() {
    let place = Place::new();
    let hub = serve();
    assert_eq!(ending(&mut command(&place, &hub.endpoint, "generate --model tiny/gpt2 --prompt a")).0, Some(0));
    // `snapshot_download` leaves no marks for the files that a model lacks.
    fs::remove_dir_all(place.path("home/.cache/huggingface/hub/models--tiny--gpt2/.no_exist")).unwrap();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", silent.local_addr().unwrap());
    for arguments in [
        "train --method ntp --model tiny/gpt2 --data sums.jsonl --steps 1 --batch-size 2 --out run",
        "train --resume run --steps 2",
        "generate run --prompt a",
        "export run --to whole",
        "export run --to adapter --adapter",
    ] {
        let (code, log) = ending(command(&place, &endpoint, arguments).env("HF_HUB_DOWNLOAD_TIMEOUT", "1"));
        assert!(code == Some(0) && log.contains("using the cached tiny/gpt2"), "{arguments}: {log}");
    }
}
