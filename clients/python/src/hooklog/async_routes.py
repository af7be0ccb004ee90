# Generated from the OpenAPI file by generate.py. Do not edit.
"""Every route of the API that answers with JSON."""

from typing import Any, Literal, cast
from uuid import UUID

from . import models
from ._transport import AsyncTransport, segment


class AsyncRoutes:
    """A refusal raises an `ApiError`, and nothing is repeated."""

    def __init__(self, transport: AsyncTransport) -> None:
        self._send = transport.send

    async def list_events(
        self,
        org: str | UUID,
        *,
        after: int | None = None,
        type: list[models.Pattern] | None = None,
        since: str | None = None,
        until: str | None = None,
        source: str | None = None,
        entity_id: str | None = None,
        q: str | None = None,
        include_suborgs: bool | None = None,
        api_version: str | None = None,
        limit: int | None = None,
        order: Literal["asc", "desc"] | None = None,
        wait: float | None = None,
    ) -> models.EventPage:
        """Pull a page of events."""
        return cast(
            models.EventPage,
            await self._send(
                "GET",
                f"/v1/org/{segment(org)}/events",
                query={
                    "after": after,
                    "type": type,
                    "since": since,
                    "until": until,
                    "source": source,
                    "entityId": entity_id,
                    "q": q,
                    "includeSuborgs": include_suborgs,
                    "apiVersion": api_version,
                    "limit": limit,
                    "order": order,
                    "wait": wait,
                },
            ),
        )

    async def publish_event(self, org: str | UUID, body: models.NewEvent) -> models.Published:
        """Publish an event."""
        return cast(models.Published, await self._send("POST", f"/v1/org/{segment(org)}/events", body=body))

    async def publish_batch(self, body: models.Batch) -> models.BatchAnswer:
        """Publish a batch."""
        return cast(models.BatchAnswer, await self._send("POST", "/v1/events", body=body))

    async def erase_events(self, org: str | UUID, body: models.Erasure) -> models.Erased:
        """Erase events."""
        return cast(models.Erased, await self._send("POST", f"/v1/org/{segment(org)}/events/erase", body=body))

    async def get_event(self, org: str | UUID, id: str | UUID, *, api_version: str | None = None) -> models.EventAnswer:
        """Get an event."""
        return cast(
            models.EventAnswer,
            await self._send("GET", f"/v1/org/{segment(org)}/events/{segment(id)}", query={"apiVersion": api_version}),
        )

    async def explain_event(
        self, org: str | UUID, id: str | UUID, *, limit: int | None = None, after: str | None = None
    ) -> models.HookOutcomeList:
        """Explain what became of an event."""
        return cast(
            models.HookOutcomeList,
            await self._send(
                "GET", f"/v1/org/{segment(org)}/events/{segment(id)}/hooks", query={"limit": limit, "after": after}
            ),
        )

    async def list_rejections(self, org: str | UUID) -> models.RejectionList:
        """List the publishes that were skipped or refused."""
        return cast(models.RejectionList, await self._send("GET", f"/v1/org/{segment(org)}/rejections"))

    async def publish_cloud_events(self, org: str | UUID, body: models.CloudEvent) -> models.CloudEventsAnswer:
        """Publish CloudEvents."""
        return cast(
            models.CloudEventsAnswer,
            await self._send(
                "POST", f"/v1/org/{segment(org)}/cloudEvents", body=body, media_type="application/cloudevents+json"
            ),
        )

    async def list_hooks(
        self,
        org: str | UUID,
        *,
        count_undelivered: bool | None = None,
        limit: int | None = None,
        after: str | None = None,
    ) -> models.HookList:
        """List hooks."""
        return cast(
            models.HookList,
            await self._send(
                "GET",
                f"/v1/org/{segment(org)}/eventHooks",
                query={"countUndelivered": count_undelivered, "limit": limit, "after": after},
            ),
        )

    async def create_hook(self, org: str | UUID, body: models.HookChange) -> models.HookAnswer:
        """Create a hook."""
        return cast(models.HookAnswer, await self._send("POST", f"/v1/org/{segment(org)}/eventHooks", body=body))

    async def get_hook(
        self, org: str | UUID, id: str | UUID, *, count_undelivered: bool | None = None
    ) -> models.HookAnswer:
        """Get a hook."""
        return cast(
            models.HookAnswer,
            await self._send(
                "GET", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}", query={"countUndelivered": count_undelivered}
            ),
        )

    async def update_hook(self, org: str | UUID, id: str | UUID, body: models.HookChange) -> models.HookAnswer:
        """Change a hook."""
        return cast(
            models.HookAnswer, await self._send("POST", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}", body=body)
        )

    async def delete_hook(self, org: str | UUID, id: str | UUID) -> None:
        """Delete a hook with its deliveries."""
        await self._send("DELETE", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}")

    async def test_hook(
        self,
        org: str | UUID,
        id: str | UUID,
        body: models.PingOptions | None,
        *,
        invalid: models.Invalid | None = None,
        type: str | None = None,
        api_version: str | None = None,
    ) -> models.Ping:
        """Send a test ping."""
        return cast(
            models.Ping,
            await self._send(
                "POST",
                f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/test",
                body=body,
                query={"invalid": invalid, "type": type, "apiVersion": api_version},
            ),
        )

    async def preview_hook(
        self, org: str | UUID, id: str | UUID, body: models.PreviewOptions, *, api_version: str | None = None
    ) -> models.Preview:
        """Preview a request."""
        return cast(
            models.Preview,
            await self._send(
                "POST",
                f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/preview",
                body=body,
                query={"apiVersion": api_version},
            ),
        )

    async def get_secret(self, org: str | UUID, id: str | UUID) -> models.SecretAnswer:
        """Reveal the secret."""
        return cast(
            models.SecretAnswer, await self._send("GET", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/secret")
        )

    async def rotate_secret(self, org: str | UUID, id: str | UUID, body: models.Rotation | None) -> models.SecretAnswer:
        """Rotate the secret."""
        return cast(
            models.SecretAnswer,
            await self._send("POST", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/rotateSecret", body=body),
        )

    async def replay(self, org: str | UUID, id: str | UUID, body: models.Replay | None) -> models.Replayed:
        """Replay a range."""
        return cast(
            models.Replayed,
            await self._send("POST", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/replay", body=body),
        )

    async def send_event(self, org: str | UUID, id: str | UUID, body: models.SendEvent) -> models.Sent:
        """Send one event."""
        return cast(
            models.Sent, await self._send("POST", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/send", body=body)
        )

    async def list_undelivered(
        self,
        org: str | UUID,
        id: str | UUID,
        *,
        after: int | None = None,
        type: list[models.Pattern] | None = None,
        since: str | None = None,
        until: str | None = None,
        source: str | None = None,
        entity_id: str | None = None,
        q: str | None = None,
        include_suborgs: bool | None = None,
        api_version: str | None = None,
        limit: int | None = None,
        order: Literal["asc", "desc"] | None = None,
        wait: float | None = None,
    ) -> models.EventPage:
        """Pull what a hook has not delivered."""
        return cast(
            models.EventPage,
            await self._send(
                "GET",
                f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/undelivered",
                query={
                    "after": after,
                    "type": type,
                    "since": since,
                    "until": until,
                    "source": source,
                    "entityId": entity_id,
                    "q": q,
                    "includeSuborgs": include_suborgs,
                    "apiVersion": api_version,
                    "limit": limit,
                    "order": order,
                    "wait": wait,
                },
            ),
        )

    async def acknowledge(self, org: str | UUID, id: str | UUID, body: models.Acknowledgement) -> models.Done:
        """Acknowledge events."""
        return cast(
            models.Done, await self._send("POST", f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/ack", body=body)
        )

    async def lease(
        self, org: str | UUID, id: str | UUID, body: models.LeaseRequest | None, *, api_version: str | None = None
    ) -> models.Lease:
        """Lease events."""
        return cast(
            models.Lease,
            await self._send(
                "POST",
                f"/v1/org/{segment(org)}/eventHooks/{segment(id)}/lease",
                body=body,
                query={"apiVersion": api_version},
            ),
        )

    async def list_destinations(
        self, org: str | UUID, *, limit: int | None = None, after: str | None = None
    ) -> models.DestinationList:
        """List the distinct destinations in use."""
        return cast(
            models.DestinationList,
            await self._send(
                "GET", f"/v1/org/{segment(org)}/eventDestinations", query={"limit": limit, "after": after}
            ),
        )

    async def list_deliveries(
        self,
        org: str | UUID,
        *,
        hook: str | None = None,
        event: int | None = None,
        status: list[models.DeliveryStatus] | None = None,
        limit: int | None = None,
        after: str | None = None,
    ) -> models.DeliveryList:
        """List the deliveries of the org's hooks."""
        return cast(
            models.DeliveryList,
            await self._send(
                "GET",
                f"/v1/org/{segment(org)}/deliveries",
                query={"hook": hook, "event": event, "status": status, "limit": limit, "after": after},
            ),
        )

    async def get_delivery(self, org: str | UUID, id: str | UUID) -> models.DeliveryAnswer:
        """Get a delivery with its attempts."""
        return cast(models.DeliveryAnswer, await self._send("GET", f"/v1/org/{segment(org)}/deliveries/{segment(id)}"))

    async def retry_delivery(self, org: str | UUID, id: str | UUID) -> models.Retried:
        """Send a delivery once more."""
        return cast(models.Retried, await self._send("POST", f"/v1/org/{segment(org)}/deliveries/{segment(id)}/retry"))

    async def list_org_event_types(
        self, org: str | UUID, *, limit: int | None = None, after: str | None = None
    ) -> models.OrgEventTypeList:
        """List every type, with whether the org has enabled it."""
        return cast(
            models.OrgEventTypeList,
            await self._send("GET", f"/v1/org/{segment(org)}/eventTypes", query={"limit": limit, "after": after}),
        )

    async def opt_in(self, org: str | UUID, name: str | UUID, body: models.OptIn) -> models.OrgEventTypeAnswer:
        """Enable or disable a type."""
        return cast(
            models.OrgEventTypeAnswer,
            await self._send("POST", f"/v1/org/{segment(org)}/eventTypes/{segment(name)}", body=body),
        )

    async def list_api_versions(self, *, limit: int | None = None, after: str | None = None) -> models.ApiVersionList:
        """List the versions in use."""
        return cast(
            models.ApiVersionList, await self._send("GET", "/v1/apiVersions", query={"limit": limit, "after": after})
        )

    async def list_event_types(self, *, limit: int | None = None, after: str | None = None) -> models.EventTypeList:
        """List event types."""
        return cast(
            models.EventTypeList, await self._send("GET", "/v1/eventTypes", query={"limit": limit, "after": after})
        )

    async def put_event_types(self, body: models.Catalogue) -> models.CatalogueChanges:
        """Set many event types at once."""
        return cast(models.CatalogueChanges, await self._send("PUT", "/v1/eventTypes", body=body))

    async def create_event_type(self, body: models.EventTypeChange) -> models.EventTypeAnswer:
        """Register an event type."""
        return cast(models.EventTypeAnswer, await self._send("POST", "/v1/eventTypes", body=body))

    async def describe_event_types(self, *, api_version: str | None = None) -> dict[str, Any]:
        """Describe the registered types as OpenAPI webhooks."""
        return cast(
            dict[str, Any], await self._send("GET", "/v1/catalog/openapi.json", query={"apiVersion": api_version})
        )

    async def get_event_type(self, name: str | UUID) -> models.EventTypeAnswer:
        """Get an event type."""
        return cast(models.EventTypeAnswer, await self._send("GET", f"/v1/eventTypes/{segment(name)}"))

    async def update_event_type(self, name: str | UUID, body: models.EventTypeChange) -> models.EventTypeAnswer:
        """Change an event type."""
        return cast(models.EventTypeAnswer, await self._send("POST", f"/v1/eventTypes/{segment(name)}", body=body))

    async def delete_event_type(self, name: str | UUID) -> None:
        """Delete an event type."""
        await self._send("DELETE", f"/v1/eventTypes/{segment(name)}")

    async def list_orgs(self, *, limit: int | None = None, after: str | None = None) -> models.OrgList:
        """List all orgs, sub-orgs included."""
        return cast(models.OrgList, await self._send("GET", "/v1/orgs", query={"limit": limit, "after": after}))

    async def create_org(self, body: models.OrgChange) -> models.OrgAnswer:
        """Create an org."""
        return cast(models.OrgAnswer, await self._send("POST", "/v1/orgs", body=body))

    async def get_org(self, id: str | UUID) -> models.OrgAnswer:
        """Get an org."""
        return cast(models.OrgAnswer, await self._send("GET", f"/v1/orgs/{segment(id)}"))

    async def update_org(self, id: str | UUID, body: models.OrgChange) -> models.OrgAnswer:
        """Change an org."""
        return cast(models.OrgAnswer, await self._send("POST", f"/v1/orgs/{segment(id)}", body=body))

    async def delete_org(self, id: str | UUID) -> None:
        """Delete an org with its keys, hooks, sub-orgs and events."""
        await self._send("DELETE", f"/v1/orgs/{segment(id)}")

    async def list_all_hooks(
        self,
        *,
        status: models.HookStatus | None = None,
        unhealthy: bool | None = None,
        count_undelivered: bool | None = None,
        limit: int | None = None,
        after: str | None = None,
    ) -> models.OrgHookList:
        """List the hooks of all orgs."""
        return cast(
            models.OrgHookList,
            await self._send(
                "GET",
                "/v1/eventHooks",
                query={
                    "status": status,
                    "unhealthy": unhealthy,
                    "countUndelivered": count_undelivered,
                    "limit": limit,
                    "after": after,
                },
            ),
        )

    async def list_suborgs(
        self, org: str | UUID, *, limit: int | None = None, after: str | None = None
    ) -> models.OrgList:
        """List an org's sub-orgs."""
        return cast(
            models.OrgList,
            await self._send("GET", f"/v1/org/{segment(org)}/suborgs", query={"limit": limit, "after": after}),
        )

    async def create_suborg(self, org: str | UUID, body: models.OrgChange) -> models.OrgAnswer:
        """Create a sub-org."""
        return cast(models.OrgAnswer, await self._send("POST", f"/v1/org/{segment(org)}/suborgs", body=body))

    async def get_suborg(self, org: str | UUID, id: str | UUID) -> models.OrgAnswer:
        """Get a sub-org."""
        return cast(models.OrgAnswer, await self._send("GET", f"/v1/org/{segment(org)}/suborgs/{segment(id)}"))

    async def update_suborg(self, org: str | UUID, id: str | UUID, body: models.OrgChange) -> models.OrgAnswer:
        """Change a sub-org."""
        return cast(
            models.OrgAnswer, await self._send("POST", f"/v1/org/{segment(org)}/suborgs/{segment(id)}", body=body)
        )

    async def delete_suborg(self, org: str | UUID, id: str | UUID) -> None:
        """Delete a sub-org with its keys, hooks and events."""
        await self._send("DELETE", f"/v1/org/{segment(org)}/suborgs/{segment(id)}")

    async def create_console_link(self, org: str | UUID, body: models.LinkOptions | None) -> models.ConsoleLink:
        """Make a sign-in link to the console."""
        return cast(models.ConsoleLink, await self._send("POST", f"/v1/org/{segment(org)}/consoleLinks", body=body))

    async def list_keys(self, *, limit: int | None = None, after: str | None = None) -> models.KeyList:
        """List keys."""
        return cast(models.KeyList, await self._send("GET", "/v1/keys", query={"limit": limit, "after": after}))

    async def create_key(self, body: models.NewKey) -> models.KeyAnswer:
        """Create a key."""
        return cast(models.KeyAnswer, await self._send("POST", "/v1/keys", body=body))

    async def delete_key(self, id: str | UUID) -> None:
        """Revoke a key, and end its open streams."""
        await self._send("DELETE", f"/v1/keys/{segment(id)}")

    async def list_audit_entries(
        self,
        *,
        org: str | None = None,
        actor: str | None = None,
        since: str | None = None,
        until: str | None = None,
        after: int | None = None,
        limit: int | None = None,
        order: Literal["asc", "desc"] | None = None,
    ) -> models.AuditPage:
        """Read the audit trail."""
        return cast(
            models.AuditPage,
            await self._send(
                "GET",
                "/v1/audit",
                query={
                    "org": org,
                    "actor": actor,
                    "since": since,
                    "until": until,
                    "after": after,
                    "limit": limit,
                    "order": order,
                },
            ),
        )

    async def list_usage(
        self,
        *,
        org: str | None = None,
        since: str | None = None,
        until: str | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> models.UsageList:
        """Read the usage."""
        return cast(
            models.UsageList,
            await self._send(
                "GET", "/v1/usage", query={"org": org, "since": since, "until": until, "after": after, "limit": limit}
            ),
        )

    async def health(self) -> models.Done:
        """Whether the process is alive."""
        return cast(models.Done, await self._send("GET", "/healthz"))

    async def readiness(self) -> models.Done:
        """Whether the database and the scheduler work."""
        return cast(models.Done, await self._send("GET", "/readyz"))

    async def description(self) -> dict[str, Any]:
        """This description."""
        return cast(dict[str, Any], await self._send("GET", "/openapi.json"))
