//! The routes, and the way of a request from its bytes to the queue.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{MatchedPath, Path, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::StreamExt;
use serde_json::json;

use crate::guard;
use crate::openai::error::ApiError;
use crate::openai::request::{self, Endpoint};
use crate::openai::response;
use crate::served::Served;

/// The longest wait for the next bytes of a body.
const BODY_PATIENCE: Duration = Duration::from_secs(30);
/// A body is read to its end up to this size, as a client that is still sending would not see the refusal.
const MOST_DISCARDED_BYTES: usize = 64 << 20;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

type Shared = State<Arc<Served>>;

pub fn all(served: Arc<Served>) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text) })
    };
    Router::new()
        .route(
            "/v1/models",
            get(async |State(served): Shared| Json(json!({"object": "list", "data": [served.card()]}))),
        )
        .route("/v1/models/{*name}", get(model))
        .route("/v1/completions", post(|served, body| complete(served, Endpoint::Text, body)))
        .route("/v1/chat/completions", post(|served, body| complete(served, Endpoint::Chat, body)))
        .route("/metrics", get(metrics))
        .route_layer(from_fn_with_state(served.clone(), guarded))
        .route("/health", get(async || Json(json!({"status": "ok"}))))
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/views.js", file("text/javascript; charset=utf-8", include_str!("page/views.js")))
        .fallback(async || {
            let message = "there is no such route; use /v1/chat/completions, /v1/completions or /v1/models";
            ApiError::new(StatusCode::NOT_FOUND, message)
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "use POST for completions, and GET for all else")
        })
        .layer(from_fn_with_state(served.clone(), counted))
        .with_state(served)
}

async fn guarded(State(served): Shared, request: Request, next: Next) -> Result<Response, ApiError> {
    guard::check(&served, request.headers())?;
    Ok(next.run(request).await)
}

async fn counted(State(served): Shared, request: Request, next: Next) -> Response {
    // The route's pattern and not the path, so that a client cannot make labels.
    let route = request.extensions().get::<MatchedPath>().cloned();
    let response = next.run(request).await;
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    served.metrics.requests.with_label_values(&[route, response.status().as_str()]).inc();
    response
}

async fn metrics(State(served): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], served.metrics.text(served.queue.taken()))
}

async fn model(
    State(served): Shared,
    name: Result<Path<String>, axum::extract::rejection::PathRejection>,
) -> Result<Response, ApiError> {
    match name.is_ok_and(|name| *name == served.name) {
        true => Ok(Json(served.card()).into_response()),
        false => Err(ApiError::other_model(&served.name)),
    }
}

async fn complete(State(served): Shared, endpoint: Endpoint, body: Body) -> Result<Response, ApiError> {
    let bytes = read(body, served.most_body_bytes()).await?;
    let arrived = Instant::now();
    let place = served.queue.reserve().ok_or_else(ApiError::full)?;
    let reader = served.clone();
    let prepared = tokio::task::spawn_blocking(move || (request::read(&reader, endpoint, &bytes), place));
    let (asked, place) = prepared.await.map_err(|_| ApiError::broken())?;
    let (requests, form) = asked?;
    let events = served.queue.submit(place, requests, arrived).ok_or_else(ApiError::full)?;
    response::send(form, events).await
}

async fn read(body: Body, most: usize) -> Result<Vec<u8>, ApiError> {
    let mut size = axum::body::HttpBody::size_hint(&body).lower() as usize;
    let mut chunks = body.into_data_stream();
    let mut bytes = Vec::new();
    let mut count = 0;
    while size <= MOST_DISCARDED_BYTES {
        // Once the outcome is known, the rest gets little time.
        let patience = if size > most { Duration::from_millis(500) } else { BODY_PATIENCE };
        match tokio::time::timeout(patience, chunks.next()).await {
            Ok(Some(Ok(chunk))) => {
                count += chunk.len();
                size = size.max(count);
                bytes.extend_from_slice(if size <= most { &chunk } else { &[] });
            }
            _ if size > most => break,
            Ok(None) => return Ok(bytes),
            Ok(Some(Err(_))) => return Err(ApiError::invalid("the body broke off; send it again")),
            Err(_) => return Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body stalled; send it again")),
        }
    }
    let message = format!("the request is over {} MiB; send less", most >> 20);
    Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message).coded("request_too_large"))
}
