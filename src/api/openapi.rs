//! The OpenAPI document: what the handlers describe, plus what all of them share.

use std::sync::OnceLock;

use actix_web::{HttpResponse, http::header::ContentType, web::Data};
use serde_json::{Value, json};
use utoipa::openapi::{
    OpenApi, RefOr,
    path::{Operation, ParameterIn},
};

use super::State;
use crate::{destinations::KINDS, ops::catalogue::export::EVENT_SCHEMA};

pub fn query_parameters(operation: &Operation) -> Vec<String> {
    let named = operation.parameters.iter().flatten().filter_map(|parameter| match parameter {
        RefOr::T(parameter) if parameter.parameter_in == ParameterIn::Query => Some(parameter.name.clone()),
        _ => None,
    });
    named.collect()
}

/// `routes` is what the handlers describe. The route table shares it as application data.
pub fn document(routes: &OpenApi) -> Value {
    let mut document = json!(routes);
    document["info"] = json!({
        "title": "hooklog",
        "version": env!("CARGO_PKG_VERSION"),
        "description": "An event log with a pull API and signed push webhooks. An update is a POST of the fields to \
            change. A trailing slash is optional. Clients must ignore fields and enum values that they do not know.",
        "license": {"name": "MIT OR Apache-2.0", "identifier": "MIT OR Apache-2.0"},
    });
    document["security"] = json!([{"bearer": []}, {"basic": []}]);
    document["components"]["securitySchemes"] = json!({
        "bearer": {"type": "http", "scheme": "bearer"},
        "basic": {"type": "http", "scheme": "basic", "description": "Any user name, and the token as password."},
    });
    let errors = json!({"application/json": {"schema": {"$ref": "#/components/schemas/Errors"}}});
    document["components"]["responses"] =
        json!({"Error": {"description": "What went wrong, and where.", "content": errors}});
    let mut event: Value = serde_json::from_str(EVENT_SCHEMA).expect("the event's schema is valid JSON");
    event.as_object_mut().map(|schema| schema.shift_remove("$schema"));
    document["components"]["schemas"]["Event"] = event;
    // A kind's own settings are shown as they are set.
    let schemas = &mut document["components"]["schemas"];
    for field in KINDS.iter().flat_map(|kind| kind.own_fields).filter(|field| !field.name.contains('.')) {
        schemas["HookSettings"]["allOf"][1]["properties"][field.name] =
            schemas["HookChange"]["properties"][field.name].clone();
    }

    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        item.as_object_mut().into_iter().flatten().for_each(|(_, operation)| complete(path, operation));
    }
    document
}

fn complete(path: &str, operation: &mut Value) {
    let names = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let in_path = names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
    operation["parameters"] =
        in_path.chain(operation["parameters"].as_array().into_iter().flatten().cloned()).collect();
    for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        response["description"] = if status == "204" { "Deleted." } else { "Success." }.into();
    }
    operation["responses"]["default"] = json!({"$ref": "#/components/responses/Error"});
}

/// This description
#[utoipa::path(get, path = "/openapi.json", tag = "Server", security(()), responses((status = 200, body = Object)))]
pub async fn description(app: State, routes: Data<OpenApi>) -> HttpResponse {
    static TEXT: OnceLock<String> = OnceLock::new();
    let write = || {
        let mut document = document(&routes);
        if !app.options.portal.prefix().is_empty() {
            document["servers"] = json!([{"url": app.options.portal.prefix()}]);
        }
        format!("{document:#}\n")
    };
    HttpResponse::Ok().content_type(ContentType::json()).body(TEXT.get_or_init(write).as_str())
}
