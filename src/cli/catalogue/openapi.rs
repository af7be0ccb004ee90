//! The event types in the `webhooks` of an OpenAPI file.

use anyhow::{Context, anyhow, bail, ensure};
use indexmap::IndexMap;

use super::document::Node;
use crate::{
    model::error::quoted,
    ops::catalogue::export::EXPORT_MARK,
    validation::{pointer_of, self_contained, steps},
};

/// On an operation, it holds those fields of a type that OpenAPI has no place for.
const OWN_FIELDS: &str = "x-hooklog";
const METHODS: [&str; 5] = ["post", "put", "patch", "get", "delete"];
const MAX_REFERENCES_IN_A_ROW: usize = 32;

pub fn is_openapi(file: &Node) -> bool {
    file.get("openapi").or(file.get("swagger")).is_some()
}

pub fn event_types(file: &Node) -> anyhow::Result<Vec<Node>> {
    ensure!(
        file.get(EXPORT_MARK).is_none(),
        "hooklog wrote this file for code generators. It describes whole events of one version, without examples or \
         conversions, so importing it would lose those. For a file that imports again, use `hooklog types --json`"
    );
    let version = file.get("openapi").and_then(Node::text).unwrap_or_default();
    ensure!(version.starts_with("3."), "only OpenAPI 3 is read; convert the file first");
    let webhooks = ["webhooks", "x-webhooks"].into_iter().filter_map(|name| file.get(name)).flat_map(Node::members);
    let types = webhooks
        .map(|(name, item)| event_type(file, name, item).with_context(|| format!("the webhook {}", quoted(name))));
    let types: Vec<Node> = types.collect::<anyhow::Result<_>>()?;
    ensure!(!types.is_empty(), "it has no `webhooks` or `x-webhooks`, which is where the types come from");
    Ok(types)
}

fn event_type(file: &Node, name: &str, item: &Node) -> anyhow::Result<Node> {
    let item = resolved(file, item)?;
    let operations: Vec<&Node> = METHODS.iter().filter_map(|method| item.get(method)).collect();
    let [operation] = operations[..] else { bail!("it needs exactly one operation, such as `post`") };
    let mut fields = IndexMap::from([("name".to_owned(), Node::Text(name.into()))]);
    let mut descriptions =
        [operation, item].into_iter().flat_map(|holder| [holder.get("description"), holder.get("summary")]);
    fields.extend(descriptions.find_map(|found| found).map(|text| ("description".to_owned(), text.clone())));
    if let Some(body) = operation.get("requestBody") {
        let media = json_media(resolved(file, body)?)?;
        fields.extend(media.get("schema").map(|schema| ("schema".to_owned(), schema.clone())));
        fields.extend(example(file, media)?.map(|example| ("example".to_owned(), example.clone())));
    }
    if let Some(own) = operation.get(OWN_FIELDS) {
        let Node::Map(own) = own else { bail!("`{OWN_FIELDS}` must be an object") };
        fields.extend(own.clone());
    }
    add_components(file, &mut fields)?;
    if let Some(Node::List(versions)) = fields.get_mut("versions") {
        for version in versions {
            if let Node::Map(version) = version {
                add_components(file, version)?;
            }
        }
    }
    Ok(Node::Map(fields))
}

fn json_media(body: &Node) -> anyhow::Result<&Node> {
    let mut content = body.get("content").into_iter().flat_map(Node::members);
    let json = content.find(|(media_type, _)| media_type.contains("json") || *media_type == "*/*");
    json.map(|(_, media)| media).context("its `requestBody` has no `application/json`")
}

/// The body's first example, or else its schema's.
fn example<'a>(file: &'a Node, media: &'a Node) -> anyhow::Result<Option<&'a Node>> {
    let named = media.get("examples").and_then(|examples| examples.members().next());
    let named = named.map(|(_, example)| resolved(file, example)).transpose()?;
    let written = media.get("schema");
    let referred = written.map(|schema| resolved(file, schema)).transpose()?;
    let of_schema = |schema: &'a Node| schema.get("example").or_else(|| schema.get("examples")?.get("0"));
    Ok(media
        .get("example")
        .or_else(|| named?.get("value"))
        .or_else(|| written.into_iter().chain(referred).find_map(of_schema)))
}

fn resolved<'a>(file: &'a Node, mut node: &'a Node) -> anyhow::Result<&'a Node> {
    for _ in 0..MAX_REFERENCES_IN_A_ROW {
        let Some(reference) = node.get("$ref").and_then(Node::text) else { return Ok(node) };
        let pointer = pointer_of(reference).with_context(|| {
            format!("the `$ref` {} leads out of this file; bundle the files into one first", quoted(reference))
        })?;
        let target = steps(&pointer).try_fold(file, |holder, step| holder.get(&step));
        node = target.with_context(|| format!("the `$ref` {} leads nowhere", quoted(reference)))?;
    }
    bail!("its `$ref`s lead in a circle")
}

/// Makes the `schema` among these fields self-contained.
fn add_components(file: &Node, fields: &mut IndexMap<String, Node>) -> anyhow::Result<()> {
    let Some(schema) = fields.get_mut("schema") else { return Ok(()) };
    let component = |name: &str| {
        let found = ["components", "schemas", name].into_iter().try_fold(file, |holder, step| holder.get(step));
        let found = found.ok_or_else(|| format!("`components/schemas` has no {}", quoted(name)))?;
        serde_json::to_value(found).map_err(|error| error.to_string())
    };
    let whole = self_contained(serde_json::to_value(&*schema)?, component).map_err(|error| anyhow!(error))?;
    *schema = Node::from_json(&whole.to_string())?;
    Ok(())
}
