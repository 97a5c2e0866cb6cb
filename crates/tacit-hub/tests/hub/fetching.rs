//! Fetching and caching, against a hub on loopback.

use std::net::TcpListener;
use std::time::Duration;

use sha2::{Digest, Sha256};
use tacit_hub::Catalogue;
use tacit_testkit::{COMMIT, MockHub};

use super::*;

struct Server {
    hub: Hub,
    mock: MockHub,
    _cache: tempfile::TempDir,
}

fn serve() -> Server {
    let mock = MockHub::serve(models());
    let cache = tempfile::tempdir().unwrap();
    let mut hub = Hub::from_env();
    hub.endpoint = mock.endpoint.clone();
    hub.cache = cache.path().join("hub");
    hub.token = None;
    hub.offline = false;
    hub.retry_wait = Duration::from_millis(1);
    Server { hub, mock, _cache: cache }
}

impl Server {
    fn fetch(&self, id: &str, revision: &str) -> Result<String> {
        Pretrained::open(id, revision, &self.hub).and_then(|model| load(&model).and_then(|_| model.revision()))
    }

    fn cached(&self, id: &str, path: &str) -> PathBuf {
        self.hub.cache.join(format!("models--{}", id.replace('/', "--"))).join(path)
    }
}

#[test]
fn a_model_is_fetched_once_into_the_standard_cache() {
    let mut server = serve();
    assert_eq!(server.fetch("tiny/llama2", "").unwrap(), COMMIT);
    assert!(
        server
            .hub
            .cache
            .join(format!("models--tiny--llama2/snapshots/{COMMIT}/model-00002-of-00002.safetensors"))
            .is_file()
    );
    server.mock.take_requests();
    server.fetch("tiny/llama2", COMMIT).unwrap();
    server.hub.offline = true;
    assert_eq!((server.fetch("tiny/llama2", "").unwrap().as_str(), server.mock.take_requests().len()), (COMMIT, 0));
    assert!(server.fetch("tiny/gpt2", "").unwrap_err().to_string().contains("not in the cache"));
}

#[test]
fn a_failed_fetch_names_its_cause_and_caches_nothing() {
    let mut server = serve();
    for (id, words) in [
        ("tiny/absent", "no model tiny/absent"),
        ("gated/gpt2", "HF_TOKEN"),
        ("cut/gpt2", "was cut"),
        ("altered/gpt2", "checksum"),
        ("a/../b", "neither"),
    ] {
        assert!(matches!(server.fetch(id, ""), Err(Error::Input(message)) if message.contains(words)), "{id}");
    }
    for owner in ["cut", "altered"] {
        assert_eq!(
            fs::read_dir(server.hub.cache.join(format!("models--{owner}--gpt2/snapshots/{COMMIT}"))).unwrap().count(),
            3
        );
    }
    server.hub.token = Some("secret".into());
    server.fetch("gated/gpt2", "").unwrap();

    // A server that takes the connection and says nothing.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    (server.hub.endpoint, server.hub.timeout) =
        (format!("http://{}", silent.local_addr().unwrap()), std::time::Duration::from_millis(50));
    assert!(server.fetch("tiny/qwen2", "").unwrap_err().to_string().contains("out of reach"));
    server.fetch("gated/gpt2", "").unwrap();
}

#[test]
fn a_public_set_is_verified_and_cached_and_its_host_gets_no_token() {
    let (host, mut home) = (serve(), serve());
    home.hub.token = Some("secret".into());
    let bytes = fs::read(models().join("gpt2/model.safetensors")).unwrap();
    let fetch = |owner: &str| {
        let file = json!({"name": "train.txt", "url": format!("{}/{owner}/gpt2/model.safetensors", host.hub.endpoint), "sha256": format!("{:x}", Sha256::digest(&bytes))});
        let catalogue: Catalogue = serde_json::from_value(
            json!({"sets": [{"name": owner, "licence": "", "credit": "", "rows": 1, "files": [file]}]}),
        )
        .unwrap();
        catalogue.sets[0].fetch(&home.hub).map(|folder| folder.join("train.txt"))
    };
    let path = fetch("tiny").unwrap();
    fetch("tiny").unwrap();
    assert!(matches!(&host.mock.take_requests()[..], [only] if !only.contains("secret")));
    fs::write(&path, "spoilt").unwrap();
    assert_eq!(fs::read(fetch("tiny").unwrap()).unwrap(), bytes);
    for (owner, words) in [("altered", "checksum"), ("cut", "was cut"), ("gated", "403")] {
        assert!(fetch(owner).unwrap_err().to_string().contains(words));
    }
    assert_eq!(Catalogue::from_env().unwrap().sets.len(), 11);
}

#[test]
fn a_cached_model_is_used_whatever_the_hub_answers() {
    let server = serve();
    server.fetch("tiny/gpt2", "").unwrap();
    // As Python's `snapshot_download` leaves it.
    fs::remove_dir_all(server.cached("tiny/gpt2", ".no_exist")).unwrap();
    for status in [429, 503, 500, 401, 403, 0] {
        server.mock.fail(usize::MAX, status);
        for revision in ["", COMMIT] {
            server.mock.take_requests();
            assert_eq!(server.fetch("tiny/gpt2", revision).unwrap(), COMMIT, "{status}");
            assert_eq!(server.mock.take_requests().len(), 1, "there is no need to ask again");
        }
    }
}

#[test]
fn a_busy_hub_is_asked_again_and_a_refusing_one_is_not() {
    for (status, asked, words) in [(429, 6, "429"), (503, 6, "503"), (0, 6, "was cut"), (401, 1, "HF_TOKEN")] {
        let server = serve();
        server.mock.fail(usize::MAX, status);
        assert!(server.fetch("tiny/gpt2", "").unwrap_err().to_string().contains(words), "{status}");
        assert_eq!(server.mock.take_requests().len(), asked);
        server.mock.fail(asked - 1, status);
        server.fetch("tiny/gpt2", "").unwrap();
    }
}

#[test]
fn a_busy_hub_does_not_make_a_half_fetched_model_lose_its_chat_template() {
    let server = serve();
    Pretrained::open("tiny/qwen3", "", &server.hub).unwrap();
    fs::remove_file(server.cached("tiny/qwen3", &format!("snapshots/{COMMIT}/chat_template.jinja"))).unwrap();
    server.mock.fail(3, 429);
    let model = Pretrained::open("tiny/qwen3", COMMIT, &server.hub).unwrap();
    assert!(model.small_files().any(|(name, _)| name == "chat_template.jinja"));
}

#[test]
fn a_cut_download_goes_on_from_where_it_stopped() {
    let whole = fs::read(models().join("gpt2/model.safetensors")).unwrap();
    let starts = |server: &Server| -> Vec<usize> {
        let start = |head: String| head.split_once("range: bytes=")?.1.split('-').next()?.parse().ok();
        server.mock.take_requests().into_iter().filter_map(start).collect()
    };
    let server = serve();
    server.fetch("flaky/gpt2", "").unwrap();
    assert_eq!(starts(&server), (1000..whole.len()).step_by(1000).collect::<Vec<_>>());

    // What a killed process left: a part, a spoilt part, and all of it.
    for left in [whole[..5000].to_vec(), vec![7; 5000], whole.clone()] {
        let server = serve();
        let partial = server.cached("tiny/gpt2", &format!("blobs/{COMMIT}-model.safetensors.incomplete"));
        tacit_core::storage::write(&partial, &left).unwrap();
        server.fetch("tiny/gpt2", "").unwrap();
        assert_eq!(starts(&server), [left.len()]);
        let fetched = fs::read(server.cached("tiny/gpt2", &format!("snapshots/{COMMIT}/model.safetensors"))).unwrap();
        assert!(fetched == whole && !partial.exists());
    }
}

#[test]
fn several_fetches_at_once_download_the_weights_once() {
    let server = serve();
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| server.fetch("tiny/gpt2", "").unwrap()))));
    let is_download = |head: &&String| head.starts_with("GET") && head.contains("model.safetensors");
    assert_eq!(server.mock.take_requests().iter().filter(is_download).count(), 1);
}

/// Permissions do not bind root, so files stand where folders would have to be made.
#[test]
fn a_cache_that_cannot_be_written_serves_what_it_has() {
    let server = serve();
    server.fetch("tiny/gpt2", "").unwrap();
    for name in ["refs", ".no_exist", "blobs"] {
        fs::remove_dir_all(server.cached("tiny/gpt2", name)).unwrap();
        fs::write(server.cached("tiny/gpt2", name), "").unwrap();
    }
    assert_eq!(server.fetch("tiny/gpt2", "").unwrap(), COMMIT);
    fs::write(server.hub.cache.join("models--tiny--qwen2"), "").unwrap();
    assert!(server.fetch("tiny/qwen2", "").unwrap_err().to_string().contains("set HF_HUB_CACHE"));
}
