use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tacit::Error;

/// A message may quote the request, which may be large.
const MOST_CHARACTERS: usize = 1000;

/// An error in OpenAI's form.
#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    message: String,
    param: Option<String>,
    code: Option<&'static str>,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl AsRef<str>) -> Self {
        Self { status, message: message.as_ref().chars().take(MOST_CHARACTERS).collect(), param: None, code: None }
    }

    pub fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn full() -> Self {
        let message = "the queue is full; try again shortly, or raise --max-queue";
        Self::new(StatusCode::TOO_MANY_REQUESTS, message).coded("rate_limit_exceeded")
    }

    pub fn other_model(own: &str) -> Self {
        let message = format!("this server has only the model {own}; ask for that");
        Self::new(StatusCode::NOT_FOUND, message).about("model").coded("model_not_found")
    }

    /// For a panic, which has been printed already.
    pub fn broken() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the server failed on this request; its log has the cause")
    }

    pub fn about(self, param: &str) -> Self {
        Self { param: Some(param.chars().take(MOST_CHARACTERS).collect()), ..self }
    }

    pub fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    pub fn body(&self) -> Value {
        let kind = match self.status {
            StatusCode::TOO_MANY_REQUESTS => "rate_limit_error",
            status if status.is_server_error() => "server_error",
            _ => "invalid_request_error",
        };
        json!({"error": {"message": self.message, "type": kind, "param": self.param, "code": self.code}})
    }
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        if let Error::Input(message) = error {
            // The library names the command's flag.
            return Self::invalid(message.replace("leave --thought out", "leave thought out"));
        }
        log::error!("{error}");
        Self::broken()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.body())).into_response();
        let advice = match self.status {
            StatusCode::TOO_MANY_REQUESTS => Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            _ => None,
        };
        response.headers_mut().extend(advice);
        response
    }
}
