# Generated from the OpenAPI file by generate.py. Do not edit.
"""The shapes of requests and answers."""

from __future__ import annotations

from typing import Any, Literal, NotRequired, TypeAlias, TypedDict


class ApiCredentials(TypedDict):
    username: str
    password: str


class ApiVersion(TypedDict):
    apiVersion: str
    eventTypes: list[str]
    orgs: NotRequired[int]
    hooks: NotRequired[int]


class ApiVersionList(TypedDict):
    apiVersions: list[ApiVersion]
    next: NotRequired[str | None]
    hasMore: bool


AttemptTrigger: TypeAlias = Literal["scheduled", "manual", "lease"]


class AuditActor(TypedDict):
    id: str
    name: NotRequired[str | None]


class AwsCredentials(TypedDict):
    accessKeyId: str
    secretAccessKey: str
    sessionToken: NotRequired[str | None]
    region: NotRequired[str | None]


BodyShape: TypeAlias = Literal["event", "data", "hubject", "openprovider", "cloudevents", "slack", "discord", "teams"]


CatalogueChangeKind: TypeAlias = Literal["created", "updated", "unchanged", "deleted"]


ClientAuth: TypeAlias = Literal["basic", "body"]


class ClientCertificate(TypedDict):
    certificate: str
    key: NotRequired[str]


class CloudEvent(TypedDict):
    specversion: str
    id: str
    source: str
    type: str
    subject: NotRequired[str | None]
    apiversion: NotRequired[str | None]
    data: NotRequired[dict[str, Any] | None]
    data_base64: NotRequired[str | None]


Decimal: TypeAlias = float


DeliveryStatus: TypeAlias = Literal["succeeded", "retrying", "failed", "acknowledged", "superseded"]


Domain: TypeAlias = str


class Done(TypedDict):
    pass


Email: TypeAlias = str


ErrorCode: TypeAlias = Literal[
    "invalid_json",
    "invalid_encoding",
    "invalid_value",
    "missing_field",
    "unknown_field",
    "unknown_parameter",
    "unknown_event_type",
    "reserved_event_type",
    "schema_violation",
    "destination_not_allowed",
    "limit_exceeded",
    "request_timeout",
    "unauthorized",
    "forbidden",
    "org_suspended",
    "not_found",
    "method_not_allowed",
    "already_exists",
    "idempotency_conflict",
    "hook_not_active",
    "breaking_change",
    "payload_too_large",
    "too_many_requests",
    "internal",
    "unavailable",
    "overloaded",
]


class Event(TypedDict):
    id: int
    type: str
    createdOn: str
    expiresOn: str
    apiVersion: str
    source: str
    org: str
    cloudEvent: NotRequired[dict[str, str | int | bool]]
    channels: NotRequired[list[str]]
    tags: NotRequired[list[str]]
    entityId: NotRequired[str | int]
    data: dict[str, Any]


EventOutcome: TypeAlias = Literal[
    "succeeded", "retrying", "failed", "acknowledged", "superseded", "waiting", "not_sent"
]


class EventTypeVersion(TypedDict):
    apiVersion: str
    description: NotRequired[str | None]
    schema: NotRequired[Any]
    set: NotRequired[dict[str, Any]]
    remove: NotRequired[list[str]]


class Filter(TypedDict):
    pass


class HookBatch(TypedDict):
    maxEvents: NotRequired[int]
    maxWaitSeconds: NotRequired[Decimal]


HookMethod: TypeAlias = Literal["POST", "PUT", "PATCH"]


HookState: TypeAlias = Literal[
    "disabled", "failed", "suspended", "paused", "failing", "holding", "dormant", "pull", "ready", "healthy"
]


HookStatus: TypeAlias = Literal["enabled", "disabled", "failed"]


HookType: TypeAlias = Literal["webhook", "pull", "sqs", "amqp", "nats"]


Invalid: TypeAlias = Literal["none", "hookId", "org", "payload", "signature"]


class LinkOptions(TypedDict):
    readOnly: NotRequired[bool | None]
    hook: NotRequired[str | None]


Metadata: TypeAlias = dict[str, str]


class NewEvent(TypedDict):
    org: NotRequired[str | None]
    type: str
    data: dict[str, Any]
    source: NotRequired[str | None]
    apiVersion: NotRequired[str | None]
    entityId: NotRequired[Any]
    idempotencyKey: NotRequired[str | None]
    cloudEvent: NotRequired[dict[str, Any] | None]


class OAuth2(TypedDict):
    tokenUrl: str
    clientId: str
    clientSecret: str
    scope: NotRequired[str | None]
    audience: NotRequired[str | None]
    clientAuth: NotRequired[ClientAuth | None]
    params: NotRequired[dict[str, str]]
    headers: NotRequired[dict[str, str]]


OrderBy: TypeAlias = Literal["entityId"]


OrgStatus: TypeAlias = Literal["active", "dormant", "suspended", "deleted"]


OutcomeReason: TypeAlias = Literal[
    "disabled",
    "failed",
    "paused",
    "suspended",
    "behind",
    "entity",
    "pull",
    "before_start",
    "type",
    "filter",
    "suborg",
    "changed",
]


Pattern: TypeAlias = str


class PingRequest(TypedDict):
    method: str
    url: str
    headers: dict[str, str]
    body: str


class PingResponse(TypedDict):
    status: int
    headers: dict[str, str]
    body: str


class Preview(TypedDict):
    request: PingRequest


Profile: TypeAlias = Literal[
    "standard",
    "stripe",
    "github",
    "certn",
    "hostbill",
    "hubject",
    "openprovider",
    "svix",
    "cloudevents",
    "slack",
    "discord",
    "teams",
]


PublishResult: TypeAlias = Literal["stored", "duplicate", "skipped"]


ReadOnly: TypeAlias = Any


ReplayScope: TypeAlias = Literal["undelivered", "failed", "all"]


RetryOn: TypeAlias = Any


class RetryPolicy(TypedDict):
    delays: list[Decimal]
    on: RetryOn


class Rotation(TypedDict):
    secret: NotRequired[str | None]
    overlapSeconds: NotRequired[float | None]


Scope: TypeAlias = Literal["publish", "read", "manage", "metrics", "erase", "inspect", "orgs", "types", "admin"]


Signing: TypeAlias = Literal["hmac", "none", "ed25519"]


SkipReason: TypeAlias = Literal["not_enabled", "dormant"]


StatusSource: TypeAlias = Literal["org", "parent"]


SuccessOn: TypeAlias = list[Any]


Timestamp: TypeAlias = str


class UndeliveredCount(TypedDict):
    count: int
    hasMore: bool


class Usage(TypedDict):
    org: str
    day: str
    stored: int
    delivered: int


class UsageList(TypedDict):
    usage: list[Usage]
    next: NotRequired[str | None]
    hasMore: bool


class Warning(TypedDict):
    code: str
    message: str


I64: TypeAlias = int


class Acknowledgement(TypedDict):
    through: NotRequired[I64 | None]
    ids: NotRequired[list[I64] | None]


class Attempt(TypedDict):
    attemptedOn: Timestamp
    durationMs: int
    responseStatus: NotRequired[int | None]
    responseBody: NotRequired[str | None]
    error: NotRequired[str | None]
    trigger: NotRequired[AttemptTrigger]
    url: NotRequired[str]


class AuditEntry(TypedDict):
    id: int
    createdOn: Timestamp
    action: str
    org: NotRequired[str]
    target: str
    actor: AuditActor
    fields: list[str]


class AuditPage(TypedDict):
    entries: list[AuditEntry]
    next: int
    hasMore: bool


class Batch(TypedDict):
    events: list[NewEvent]


class CatalogueChange(TypedDict):
    name: str
    change: CatalogueChangeKind
    breaking: list[str]


class CatalogueChanges(TypedDict):
    changes: list[CatalogueChange]
    warnings: NotRequired[list[Warning]]


class ConsoleLink(TypedDict):
    url: str
    expiresOn: Timestamp


class Delivery(TypedDict):
    id: str
    hookId: str
    org: str
    eventId: I64
    eventType: str
    status: DeliveryStatus
    attemptCount: int
    nextAttemptOn: NotRequired[Timestamp | None]
    leasedUntil: NotRequired[Timestamp]
    lastAttempt: NotRequired[Attempt]
    attempts: NotRequired[list[Attempt] | None]


class DeliveryAnswer(TypedDict):
    delivery: Delivery
    warnings: NotRequired[list[Warning]]


class DeliveryList(TypedDict):
    deliveries: list[Delivery]
    next: NotRequired[str | None]
    hasMore: bool


class Erased(TypedDict):
    erased: int
    warnings: NotRequired[list[Warning]]


class Erasure(TypedDict):
    ids: NotRequired[list[I64] | None]
    entityId: NotRequired[Any]
    includeSuborgs: NotRequired[bool | None]


class Error(TypedDict):
    code: ErrorCode
    param: NotRequired[str]
    message: str


class Errors(TypedDict):
    errors: list[Error]


class EventAnswer(TypedDict):
    event: Event
    warnings: NotRequired[list[Warning]]


class EventDestination(TypedDict):
    hookType: HookType
    destination: str


class EventPage(TypedDict):
    events: list[Event]
    next: int
    hasMore: bool
    missed: bool
    warnings: NotRequired[list[Warning]]


class EventType(TypedDict):
    name: str
    description: NotRequired[str | None]
    apiVersion: NotRequired[str | None]
    schema: NotRequired[Any]
    example: NotRequired[Any]
    versions: NotRequired[list[EventTypeVersion]]
    builtIn: bool


class EventTypeAnswer(TypedDict):
    eventType: EventType
    warnings: NotRequired[list[Warning]]


class EventTypeChange(TypedDict):
    name: NotRequired[str | None]
    description: NotRequired[str | None]
    apiVersion: NotRequired[str | None]
    schema: NotRequired[Any]
    example: NotRequired[Any]
    versions: NotRequired[list[EventTypeVersion] | None]
    builtIn: NotRequired[ReadOnly]


class EventTypeDefinition(TypedDict):
    name: str
    description: NotRequired[str | None]
    apiVersion: NotRequired[str | None]
    schema: NotRequired[Any]
    example: NotRequired[Any]
    versions: NotRequired[list[EventTypeVersion] | None]
    builtIn: NotRequired[bool | None]


class EventTypeList(TypedDict):
    eventTypes: list[EventType]
    next: NotRequired[str | None]
    hasMore: bool


class Explanation(TypedDict):
    outcome: EventOutcome
    reason: NotRequired[OutcomeReason]
    detail: NotRequired[str]


class Format(TypedDict):
    profile: Profile
    body: BodyShape
    contentType: str
    signing: Signing
    signatureHeader: str
    signaturePrefix: NotRequired[str | None]
    retry: RetryPolicy


class HookHealth(TypedDict):
    state: HookState
    stateSource: NotRequired[StatusSource]
    undelivered: NotRequired[UndeliveredCount]
    position: I64
    lastSuccessOn: NotRequired[Timestamp | None]
    lastError: NotRequired[str | None]
    failingSince: NotRequired[Timestamp | None]
    pausedUntil: NotRequired[Timestamp | None]
    expiredCount: int
    clientCertificateExpiresOn: NotRequired[Timestamp | None]


class HookOutcome(Explanation):
    hookId: str
    hookName: NotRequired[str]
    org: str
    deliveryId: NotRequired[str]


class HookOutcomeList(TypedDict):
    hooks: list[HookOutcome]
    next: NotRequired[str | None]
    hasMore: bool


class HookSettings(Format):
    name: NotRequired[str | None]
    destination: NotRequired[str | None]
    eventTypes: list[Pattern]
    includeSuborgs: bool
    filter: NotRequired[Filter | None]
    template: NotRequired[Any]
    method: NotRequired[HookMethod]
    successOn: NotRequired[SuccessOn]
    caCertificate: NotRequired[str | None]
    timeoutSeconds: Decimal
    verifyTls: bool
    maxConcurrency: int
    rateLimit: NotRequired[Decimal | None]
    ordered: bool
    orderBy: NotRequired[OrderBy | None]
    latestOnly: NotRequired[bool]
    batch: NotRequired[HookBatch | None]
    apiVersion: NotRequired[str]
    metadata: NotRequired[Metadata]
    exchange: NotRequired[str | None]
    topic: NotRequired[str | None]


class Key(TypedDict):
    id: str
    name: NotRequired[str | None]
    org: NotRequired[str | None]
    scopes: list[Scope]
    createdOn: Timestamp
    expiresOn: NotRequired[Timestamp]
    token: NotRequired[str | None]


class KeyAnswer(TypedDict):
    key: Key
    warnings: NotRequired[list[Warning]]


class KeyList(TypedDict):
    keys: list[Key]
    next: NotRequired[str | None]
    hasMore: bool


class Lease(TypedDict):
    events: list[Event]
    leasedUntil: Timestamp
    hasMore: bool
    expiredCount: int
    missed: bool
    warnings: NotRequired[list[Warning]]


class LeaseRequest(TypedDict):
    limit: NotRequired[int | None]
    seconds: NotRequired[float | None]
    wait: NotRequired[float | None]
    renew: NotRequired[list[I64] | None]
    release: NotRequired[list[I64] | None]
    apiVersion: NotRequired[str | None]


class NewKey(TypedDict):
    name: NotRequired[str | None]
    org: NotRequired[str | None]
    scopes: list[Scope]
    expiresOn: NotRequired[Timestamp | None]


class OptIn(TypedDict):
    enabled: NotRequired[bool | None]
    name: NotRequired[ReadOnly]
    description: NotRequired[ReadOnly]
    apiVersion: NotRequired[ReadOnly]
    schema: NotRequired[ReadOnly]
    example: NotRequired[ReadOnly]
    versions: NotRequired[ReadOnly]
    builtIn: NotRequired[ReadOnly]


class Org(TypedDict):
    id: str
    name: NotRequired[str | None]
    status: OrgStatus
    parent: NotRequired[str | None]
    parentStatus: NotRequired[OrgStatus]
    allowSuborgs: bool
    domains: list[Domain]
    retentionSeconds: NotRequired[Decimal | None]
    alertEmails: list[Email]
    autoEnable: list[Pattern]
    apiVersion: NotRequired[str]
    metadata: NotRequired[Metadata]
    uid: NotRequired[str]
    createdOn: Timestamp
    apiCredentials: NotRequired[ApiCredentials | None]


class OrgAnswer(TypedDict):
    org: Org
    warnings: NotRequired[list[Warning]]


class OrgChange(TypedDict):
    id: NotRequired[str | None]
    parent: NotRequired[str | None]
    name: NotRequired[str | None]
    status: NotRequired[OrgStatus | None]
    allowSuborgs: NotRequired[bool | None]
    domains: NotRequired[list[Domain] | None]
    retentionSeconds: NotRequired[Decimal | None]
    alertEmails: NotRequired[list[Email] | None]
    eventTypes: NotRequired[list[Pattern] | None]
    autoEnable: NotRequired[list[Pattern] | None]
    apiVersion: NotRequired[str | None]
    metadata: NotRequired[Metadata | None]
    generateApiCredentials: NotRequired[bool | None]
    createdOn: NotRequired[ReadOnly | None]
    apiCredentials: NotRequired[ReadOnly]
    uid: NotRequired[ReadOnly]
    parentStatus: NotRequired[ReadOnly]


class OrgEventType(EventType):
    enabled: bool


class OrgEventTypeAnswer(TypedDict):
    eventType: OrgEventType
    warnings: NotRequired[list[Warning]]


class OrgEventTypeList(TypedDict):
    eventTypes: list[OrgEventType]
    next: NotRequired[str | None]
    hasMore: bool


class OrgList(TypedDict):
    orgs: list[Org]
    next: NotRequired[str | None]
    hasMore: bool


class Ping(TypedDict):
    success: bool
    request: PingRequest
    response: NotRequired[PingResponse | None]
    error: NotRequired[str | None]


class PingOptions(TypedDict):
    invalid: NotRequired[Invalid | None]
    type: NotRequired[str | None]
    eventId: NotRequired[I64 | None]
    apiVersion: NotRequired[str | None]


class PreviewOptions(TypedDict):
    type: NotRequired[str | None]
    data: NotRequired[dict[str, Any] | None]
    eventId: NotRequired[I64 | None]
    template: NotRequired[Any]
    apiVersion: NotRequired[str | None]


class Published(TypedDict):
    result: PublishResult
    id: NotRequired[I64 | None]
    reason: NotRequired[SkipReason | None]


class Rejection(TypedDict):
    type: str
    reason: str
    message: str
    count: int
    lastOn: Timestamp
    lastEntityId: NotRequired[Any]


class RejectionList(TypedDict):
    rejections: list[Rejection]


class Replay(TypedDict):
    since: NotRequired[Timestamp | None]
    until: NotRequired[Timestamp | None]
    only: NotRequired[ReplayScope | None]
    dryRun: NotRequired[bool | None]


class Replayed(TypedDict):
    count: NotRequired[int]
    hasMore: NotRequired[bool]
    warnings: NotRequired[list[Warning]]


class Retried(TypedDict):
    warnings: NotRequired[list[Warning]]


class RetryChange(TypedDict):
    delays: NotRequired[list[Decimal] | None]
    on: NotRequired[RetryOn | None]


class SecretAnswer(TypedDict):
    secret: str
    publicKey: NotRequired[str]
    warnings: NotRequired[list[Warning]]


class SendEvent(TypedDict):
    eventId: I64


class Sent(TypedDict):
    deliveryId: str
    warnings: NotRequired[list[Warning]]


class BatchAnswer(TypedDict):
    results: list[Published]


class Catalogue(TypedDict):
    eventTypes: list[EventTypeDefinition]
    dryRun: NotRequired[bool]
    prune: NotRequired[bool]
    allowBreaking: NotRequired[bool]


CloudEventsAnswer: TypeAlias = Published | BatchAnswer


class DestinationList(TypedDict):
    eventDestinations: list[EventDestination]
    next: NotRequired[str | None]
    hasMore: bool


class EventHook(HookSettings):
    id: str
    hookType: HookType
    status: HookStatus
    headers: dict[str, str]
    oauth2: NotRequired[OAuth2 | None]
    clientCertificate: NotRequired[ClientCertificate | None]
    aws: NotRequired[AwsCredentials | None]
    uid: NotRequired[str]
    startAfter: I64
    createdOn: Timestamp
    publicKey: NotRequired[str | None]
    secret: NotRequired[str | None]
    health: HookHealth


class HookAnswer(TypedDict):
    eventHook: EventHook
    warnings: NotRequired[list[Warning]]


class HookChange(TypedDict):
    name: NotRequired[str | None]
    hookType: NotRequired[HookType | None]
    destination: NotRequired[str | None]
    eventTypes: NotRequired[list[Pattern] | None]
    status: NotRequired[HookStatus | None]
    startAfter: NotRequired[I64 | None]
    includeSuborgs: NotRequired[bool | None]
    filter: NotRequired[Filter | None]
    profile: NotRequired[Profile | None]
    body: NotRequired[BodyShape | None]
    contentType: NotRequired[str | None]
    template: NotRequired[Any]
    signing: NotRequired[Signing | None]
    signatureHeader: NotRequired[str | None]
    signaturePrefix: NotRequired[str | None]
    retry: NotRequired[RetryChange | None]
    secret: NotRequired[str | None]
    headers: NotRequired[dict[str, str]]
    method: NotRequired[HookMethod | None]
    successOn: NotRequired[SuccessOn | None]
    oauth2: NotRequired[OAuth2 | None]
    clientCertificate: NotRequired[ClientCertificate | None]
    caCertificate: NotRequired[str | None]
    aws: NotRequired[AwsCredentials | None]
    exchange: NotRequired[str | None]
    topic: NotRequired[str | None]
    timeoutSeconds: NotRequired[Decimal | None]
    verifyTls: NotRequired[bool | None]
    maxConcurrency: NotRequired[int | None]
    rateLimit: NotRequired[Decimal | None]
    ordered: NotRequired[bool | None]
    orderBy: NotRequired[OrderBy | None]
    latestOnly: NotRequired[bool | None]
    batch: NotRequired[HookBatch | None]
    apiVersion: NotRequired[str | None]
    metadata: NotRequired[Metadata | None]
    uid: NotRequired[ReadOnly]
    id: NotRequired[ReadOnly]
    createdOn: NotRequired[ReadOnly]
    health: NotRequired[ReadOnly]
    publicKey: NotRequired[ReadOnly]


class HookList(TypedDict):
    eventHooks: list[EventHook]
    next: NotRequired[str | None]
    hasMore: bool


class OrgEventHook(EventHook):
    org: str


class OrgHookList(TypedDict):
    eventHooks: list[OrgEventHook]
    next: NotRequired[str | None]
    hasMore: bool
