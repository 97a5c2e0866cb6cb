//! Who may send a request.

use std::net::IpAddr;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use crate::openai::error::ApiError;
use crate::served::Served;

/// Asks for the API key if there is one. Otherwise it keeps other sites' pages out, which a browser would let in.
pub fn check(served: &Served, headers: &HeaderMap) -> Result<(), ApiError> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    if let Some(key) = &served.options.api_key {
        let sent = text(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        let sent = sent.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, key)| key.trim());
        if sent.as_bytes().ct_eq(key.as_bytes()).into() {
            return Ok(());
        }
        let message = "the API key is missing or wrong; send it as `Authorization: Bearer KEY`";
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, message).coded("invalid_api_key"));
    }
    let host = text(header::HOST);
    let refused = |message| Err(ApiError::new(StatusCode::FORBIDDEN, message));
    if text(header::ORIGIN).is_some_and(|origin| origin.split_once("://").map(|(_, site)| site) != host) {
        return refused(
            "this request comes from another site's page; that needs an API key, and a proxy that adds CORS",
        );
    }
    // A page can point its own name at 127.0.0.1, and is then of the same origin.
    if served.address.ip().is_loopback() && host.is_some_and(|host| !is_local(host, &served.options.host)) {
        return refused("this server answers only as localhost; start it with an API key to allow other names");
    }
    Ok(())
}

fn is_local(host: &str, own: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.parse::<IpAddr>().is_ok() || ["localhost", own].iter().any(|local| name.eq_ignore_ascii_case(local))
    })
}
