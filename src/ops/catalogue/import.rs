//! Makes the server's types those of a file, wholly or not at all.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use serde_json::{Value, value::RawValue};
use utoipa::ToSchema;

use super::breaking;
use crate::{
    model::{
        error::{Code, Error, Result, Warning},
        event::{
            event_type::{self, EventType},
            version::{Pin, Version},
        },
        parse::input::Object,
    },
    ops::{
        App,
        auth::{
            audit::Audit,
            staff::{ManageTypes, Staff},
        },
        event_types,
        versions::{check_change_of_versions, wait_until_known_everywhere},
    },
    store::{Change, Db},
};

const MAX_ERRORS: usize = 100;
const MAX_WARNINGS: usize = 100;
/// After this many changes of any kind, a rehearsal counts as outdated.
const MAX_CHANGES_READ: usize = 5000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Catalogue {
    #[schema(value_type = Vec<EventTypeDefinition>)]
    event_types: Vec<Object<EventTypeDefinition>>,
    /// Answers as a real run would, and changes nothing.
    #[serde(default)]
    dry_run: bool,
    /// Deletes the types that are not listed. That is a breaking change.
    #[serde(default)]
    prune: bool,
    /// Without it, a breaking change gets a 409.
    #[serde(default)]
    allow_breaking: bool,
}

/// A whole type. A field that is left out is removed.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct EventTypeDefinition {
    #[schema(max_length = 128, pattern = r"^[A-Za-z0-9_:-]+([./][A-Za-z0-9_:-]+)*$")]
    name: String,
    description: Option<String>,
    api_version: Option<String>,
    /// A self-contained JSON Schema that `data` must satisfy.
    schema: Option<Value>,
    #[schema(value_type = Option<Value>)]
    example: Option<Box<RawValue>>,
    versions: Option<Vec<Version>>,
    /// A built-in type is passed over, so that a client can put back the list that it has read.
    built_in: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = CatalogueChangeKind)]
enum Kind {
    Created,
    Updated,
    Unchanged,
    Deleted,
}

#[derive(Serialize, ToSchema)]
struct CatalogueChange {
    name: String,
    change: Kind,
    /// Each way in which it can break a customer or a publisher.
    breaking: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CatalogueChanges {
    /// In the order of the request. Deleted types come last.
    changes: Vec<CatalogueChange>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    warnings: Vec<Warning>,
}

struct Wanted {
    /// Such as `eventTypes[3]`.
    place: String,
    event_type: EventType,
}

struct Import {
    wanted: Vec<Wanted>,
    prune: bool,
    allow_breaking: bool,
    default_version: String,
}

/// What an import would do, and what that depends on.
struct Rehearsal {
    /// The catalog's last change before it.
    after: i64,
    former: BTreeMap<String, EventType>,
    pins: Vec<Pin>,
    answer: CatalogueChanges,
}

impl Rehearsal {
    fn still_holds(&self, db: &mut Db, pins: &[Pin]) -> Result<bool> {
        let changes = db.changes_after(self.after, MAX_CHANGES_READ)?;
        Ok(changes.len() < MAX_CHANGES_READ
            && !changes.iter().any(|(_, change)| matches!(change, Change::EventTypes | Change::Everything))
            && pins.iter().map(|pin| &pin.api_version).eq(self.pins.iter().map(|pin| &pin.api_version)))
    }
}

pub async fn apply(app: &App, staff: &Staff<ManageTypes>, catalogue: Catalogue) -> Result<CatalogueChanges> {
    let import = Arc::new(Import {
        wanted: wanted(catalogue.event_types)?,
        prune: catalogue.prune,
        allow_breaking: catalogue.allow_breaking,
        default_version: app.options.defaults.api_version.clone(),
    });
    // Compiling and comparing hundreds of schemas takes long, so it is done before the lock that publishers wait for.
    let trial = import.clone();
    let tried = app.node.store.read(move |db| trial.rehearse(db)).await?;
    if catalogue.dry_run || tried.answer.changes.iter().all(|one| one.change == Kind::Unchanged) {
        return Ok(tried.answer);
    }
    let save = move |db: &mut Db, audit: &mut Audit| import.save(db, audit, tried);
    let answer = app.audited(&app.node.store, staff.caller.actor, save).await?;
    wait_until_known_everywhere(app).await;
    Ok(answer)
}

fn wanted(definitions: Vec<Object<EventTypeDefinition>>) -> Result<Vec<Wanted>> {
    let mut names = HashSet::new();
    let mut wanted = Vec::new();
    for (index, Object(definition)) in definitions.into_iter().enumerate() {
        let EventTypeDefinition { name, description, api_version, schema, example, versions, built_in } = definition;
        let place = format!("eventTypes[{index}]");
        if built_in == Some(true) {
            continue;
        }
        event_types::check_new_name(&name).map_err(|error| error.within(&place))?;
        if event_type::is_built_in(&name) {
            let message = format!("{name} is built in and cannot be changed; choose another name");
            return Err(Code::ReservedEventType.with_message(message).at("name").within(&place));
        }
        if !names.insert(name.clone()) {
            return Err(Error::invalid("name", format!("{name} is listed twice; keep one")).within(&place));
        }
        let example = example.as_deref().map(event_types::compact).transpose()?;
        let versions = versions.unwrap_or_default();
        let event_type =
            EventType { name, description, api_version, schema, example, versions, ..EventType::default() };
        wanted.push(Wanted { place, event_type });
    }
    Ok(wanted)
}

fn is_same(one: &EventType, other: &EventType) -> bool {
    serde_json::to_string(one).ok() == serde_json::to_string(other).ok()
}

fn named(name: &str, warnings: Vec<Warning>) -> impl Iterator<Item = Warning> {
    warnings.into_iter().map(move |warning| Warning { message: format!("{name}: {}", warning.message), ..warning })
}

impl Import {
    /// Makes every check of a real run.
    fn rehearse(&self, db: &mut Db) -> Result<Rehearsal> {
        let after = db.last_key()?;
        let former = registered(db)?;
        let mut warnings = Vec::new();
        for Wanted { place, event_type } in &self.wanted {
            if !former.get(&event_type.name).is_some_and(|former| is_same(former, event_type)) {
                let own = event_types::check(event_type).map_err(|error| error.within(place))?;
                warnings.extend(named(&event_type.name, own));
            }
        }
        let pins = db.pins()?;
        let mut answer = self.plan(&former, &pins)?;
        answer.warnings.extend(warnings);
        answer.warnings.truncate(MAX_WARNINGS);
        Ok(Rehearsal { after, former, pins, answer })
    }

    /// The checks that depend on what is stored. There is one change for each wanted type, and then the deletions.
    fn plan(&self, former: &BTreeMap<String, EventType>, pins: &[Pin]) -> Result<CatalogueChanges> {
        let mut warnings = Vec::new();
        let mut changes = Vec::new();
        for Wanted { place, event_type: new } in &self.wanted {
            let (change, breaking) = match former.get(&new.name) {
                None => (Kind::Created, Vec::new()),
                Some(old) if is_same(old, new) => (Kind::Unchanged, Vec::new()),
                Some(old) => {
                    let checked = check_change_of_versions(old, new, pins, &self.default_version);
                    warnings.extend(named(&new.name, checked.map_err(|error| error.within(place))?));
                    (Kind::Updated, breaking::changes(old, new, pins, &self.default_version))
                }
            };
            changes.push(CatalogueChange { name: new.name.clone(), change, breaking });
        }
        let listed: HashSet<&String> = self.wanted.iter().map(|wanted| &wanted.event_type.name).collect();
        let unlisted: Vec<&String> = former.keys().filter(|name| !listed.contains(name)).collect();
        let kept = if self.prune { 0 } else { unlisted.len() };
        event_types::check_count(listed.len() + kept + event_type::built_in().count())?;
        changes.extend(unlisted.into_iter().filter(|_| self.prune).map(|name| CatalogueChange {
            name: name.clone(),
            change: Kind::Deleted,
            breaking: vec![breaking::DELETION.into()],
        }));
        self.refuse_breaking(&changes)?;
        Ok(CatalogueChanges { changes, warnings })
    }

    fn refuse_breaking(&self, changes: &[CatalogueChange]) -> Result<()> {
        let breaking = changes.iter().enumerate().filter(|(_, one)| !self.allow_breaking && !one.breaking.is_empty());
        let mut errors = breaking.take(MAX_ERRORS).map(|(index, CatalogueChange { name, breaking, .. })| {
            let message = format!("{name}: {}. To change it all the same, send `allowBreaking`", breaking.join("; "));
            Code::BreakingChange.with_message(message).at(self.wanted.get(index).map_or("prune", |one| &one.place))
        });
        errors.next().map_or(Ok(()), |first| Err(Error { others: errors.collect(), ..first }))
    }

    /// Plans again if a type or a pin has changed since the rehearsal.
    fn save(&self, db: &mut Db, audit: &mut Audit, mut tried: Rehearsal) -> Result<CatalogueChanges> {
        let pins = db.pins()?;
        if !tried.still_holds(db, &pins)? {
            tried.former = registered(db)?;
            tried.answer.changes = self.plan(&tried.former, &pins)?.changes;
        }
        let changes = &tried.answer.changes;
        let names = |kind: Kind| -> Vec<&str> {
            changes.iter().filter(|one| one.change == kind).map(|one| one.name.as_str()).collect()
        };
        event_types::enable_where_wanted(db, audit, &names(Kind::Created))?;
        for (Wanted { event_type, .. }, CatalogueChange { name, change, .. }) in self.wanted.iter().zip(changes) {
            if *change != Kind::Unchanged {
                let svix = tried.former.get(name).and_then(|former| former.svix.clone());
                event_types::store(db, audit, &self.default_version, EventType { svix, ..event_type.clone() })?;
            }
        }
        event_types::remove(db, audit, &names(Kind::Deleted))?;
        Ok(tried.answer)
    }
}

fn registered(db: &mut Db) -> Result<BTreeMap<String, EventType>> {
    let registered = db.event_types()?.into_iter().filter(|known| !known.built_in);
    Ok(registered.map(|known| (known.name.clone(), known)).collect())
}
