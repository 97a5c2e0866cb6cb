//! Requests that come and go while others run.

use super::*;

/// A model whose longest answer takes far longer than any test.
fn endless(arguments: &str) -> (Place, Server) {
    let place = with_stored("ntp");
    let server = Server::start(&place, &format!("run --set model.context=1000000 {arguments}"));
    (place, server)
}

/// It returns once the answer has its place in the batch.
fn start(server: &Server, tokens: usize) -> Response {
    let asked = json!({"prompt": "twice", "max_tokens": tokens, "logit_bias": {"5": 100}, "stream": true});
    server.post(TEXT, asked).send().unwrap()
}

#[test]
fn a_request_joins_a_running_batch_and_one_that_leaves_frees_its_place() {
    let (_place, server) = endless("--max-batch 2 --max-queue 0");
    let short = json!({"prompt": "twice 3", "temperature": 1, "seed": 2, "logit_bias": {"0": -100}});
    let alone = server.answer(TEXT, &short)["choices"].clone();
    let first = start(&server, 1_000_000);
    assert_eq!(server.answer(TEXT, &short)["choices"], alone);
    assert_eq!(status_and_json(server.post(TEXT, with(&short, json!({"n": 2})))).0, 429);

    let never = json!({"prompt": "twice", "max_tokens": 1_000_000, "logit_bias": {"5": 100}}).to_string();
    let mut second = std::net::TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    let head = format!("POST {TEXT} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", never.len());
    std::io::Write::write_all(&mut second, (head + &never).as_bytes()).unwrap();
    server.wait_for("tacit_running", 2.0);
    let refused = server.post(TEXT, &short).send().unwrap();
    assert_eq!((refused.status().as_u16(), refused.headers()["retry-after"].to_str().unwrap()), (429, "1"));

    drop((first, second));
    server.wait_for("tacit_abandoned_total", 2.0);
    assert_eq!(server.answer(TEXT, &with(&short, json!({"n": 2})))["choices"][0], alone[0]);
}

#[cfg(unix)]
#[test]
fn sigterm_lets_running_and_waiting_requests_finish() {
    let (_place, mut server) = endless("--max-batch 1");
    let blocking = start(&server, 1_000_000);
    let written = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| chunks_of(start(&server, 300)));
        server.wait_for("tacit_waiting", 1.0);
        assert!(Command::new("kill").args(["-TERM", &server.child.id().to_string()]).status().unwrap().success());
        while server.get("/health").send().is_ok() {}
        drop(blocking);
        joined(&waiting.join().unwrap(), 0, "/text")
    });
    assert_eq!(written.chars().count(), 300);
    assert_eq!(server.child.wait().unwrap().code(), Some(0));
}
