//! The shapes that all answers share.

use actix_web::{
    HttpResponse, ResponseError,
    http::{
        StatusCode,
        header::{RETRY_AFTER, WWW_AUTHENTICATE},
    },
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ApiResult;
use crate::{
    model::error::{Code, Error},
    telemetry::error_log,
};

pub fn json(body: impl Serialize) -> ApiResult {
    Ok(HttpResponse::Ok().json(body))
}

pub fn deleted((): ()) -> ApiResult {
    Ok(HttpResponse::NoContent().finish())
}

/// An action with nothing to report.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Done {}

pub fn done((): ()) -> ApiResult {
    json(Done {})
}

/// Declares the answer that wraps one object in its singular name.
macro_rules! one {
    ($name:ident { $field:ident: $item:ty }) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        #[serde(rename_all = "camelCase")]
        pub struct $name {
            $field: $item,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            #[schema(required = false)]
            warnings: Vec<$crate::model::error::Warning>,
        }

        impl $name {
            fn of(($field, warnings): ($item, Vec<$crate::model::error::Warning>)) -> $crate::api::ApiResult {
                $crate::api::answer::json(Self { $field, warnings })
            }
        }
    };
}

/// Declares the answer that wraps a page of a list in its plural name.
macro_rules! many {
    ($name:ident { $field:ident: $item:ident }) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        #[serde(rename_all = "camelCase")]
        pub struct $name {
            $field: Vec<$item>,
            /// Pass it back as `after`. Null at the end.
            next: Option<String>,
            has_more: bool,
        }

        impl $name {
            fn of(listed: $crate::ops::paging::Listed<$item>) -> $crate::api::ApiResult {
                $crate::api::answer::json(Self {
                    has_more: listed.next.is_some(),
                    next: listed.next,
                    $field: listed.items,
                })
            }
        }
    };
}

pub(super) use {many, one};

#[derive(Serialize, ToSchema)]
pub struct Errors {
    errors: Vec<Error>,
}

impl ResponseError for Error {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> HttpResponse {
        if self.cause.is_some() {
            error_log::report("answer a request", self);
        }
        let mut response = HttpResponse::build(self.status_code());
        match self.code {
            Code::Unauthorized => response.insert_header((WWW_AUTHENTICATE, r#"Bearer, Basic realm="hooklog""#)),
            Code::TooManyRequests | Code::Unavailable | Code::Overloaded => response.insert_header((RETRY_AFTER, "1")),
            Code::RequestTimeout => response.force_close(),
            _ => &mut response,
        };
        response.json(Errors { errors: [self].into_iter().chain(&self.others).cloned().collect() })
    }
}
