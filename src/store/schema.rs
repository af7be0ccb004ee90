//! The tables, as diesel sees them on both databases.

diesel::table! {
    meta (name) {
        name -> Text,
        value -> Binary,
    }
}

diesel::table! {
    catalog_counter (id) {
        id -> BigInt,
        last -> BigInt,
        versions_revision -> BigInt,
    }
}

diesel::table! {
    changes (id) {
        id -> BigInt,
        kind -> SmallInt,
        subject -> BigInt,
        created_on -> BigInt,
    }
}

diesel::table! {
    nodes (id) {
        id -> BigInt,
        expires_on -> BigInt,
        is_leaving -> Bool,
        secret_keys -> Binary,
    }
}

diesel::table! {
    orgs (id) {
        id -> BigInt,
        public_id -> Text,
        parent_id -> Nullable<BigInt>,
        name -> Nullable<Text>,
        status -> Text,
        status_by_admin -> Bool,
        allow_suborgs -> Bool,
        domains -> Text,
        created_on -> BigInt,
        deleted_on -> Nullable<BigInt>,
        expired_through -> BigInt,
        retention_millis -> Nullable<BigInt>,
        alert_emails -> Text,
        auto_enable -> Text,
        extras -> Nullable<Text>,
        uid -> Nullable<Text>,
    }
}

diesel::table! {
    retired_ids (public_id) {
        public_id -> Text,
        parent_id -> Nullable<BigInt>,
    }
}

diesel::table! {
    api_keys (id) {
        id -> BigInt,
        public_id -> Text,
        token_hash -> Binary,
        name -> Nullable<Text>,
        org_id -> Nullable<BigInt>,
        scopes -> Text,
        replaceable -> Bool,
        created_on -> BigInt,
        expires_on -> Nullable<BigInt>,
    }
}

diesel::table! {
    event_types (name) {
        name -> Text,
        description -> Nullable<Text>,
        api_version -> Nullable<Text>,
        json_schema -> Nullable<Text>,
        example -> Nullable<Text>,
        svix -> Nullable<Text>,
        versions -> Nullable<Text>,
    }
}

diesel::table! {
    org_versions (org_id) {
        org_id -> BigInt,
        api_version -> Text,
    }
}

diesel::table! {
    opt_ins (org_id, event_type) {
        org_id -> BigInt,
        event_type -> Text,
    }
}

diesel::table! {
    logs (id) {
        id -> BigInt,
        head -> BigInt,
        last_created_on -> BigInt,
        last_expires_on -> BigInt,
        unordered_until -> BigInt,
        expired_through -> BigInt,
    }
}

diesel::table! {
    /// A view. On PostgreSQL a row of `logs` may lag behind its events, and this one never does.
    log_heads (id) {
        id -> BigInt,
        head -> BigInt,
        last_created_on -> BigInt,
        last_expires_on -> BigInt,
        unordered_until -> BigInt,
        saved_on -> BigInt,
    }
}

diesel::table! {
    events (log_id, id) {
        log_id -> BigInt,
        id -> BigInt,
        org_id -> BigInt,
        event_type -> Text,
        source -> Text,
        entity_id -> Nullable<Text>,
        idempotency_key -> Nullable<Text>,
        content_hash -> Nullable<Binary>,
        created_on -> BigInt,
        expires_on -> BigInt,
        body -> Nullable<Binary>,
        unpacked_size -> Nullable<Integer>,
        packed_body -> Nullable<Binary>,
        trace -> Nullable<Binary>,
    }
}

diesel::table! {
    hooks (id) {
        id -> BigInt,
        public_id -> Text,
        org_id -> BigInt,
        log_id -> BigInt,
        hook_type -> Text,
        include_suborgs -> Bool,
        start_after -> BigInt,
        settings -> Text,
        credentials -> Binary,
        created_on -> BigInt,
        uid -> Nullable<Text>,
        earlier_selections -> Text,
        api_version -> Nullable<Text>,
    }
}

diesel::table! {
    hook_states (hook_id) {
        hook_id -> BigInt,
        status -> Text,
        revision -> BigInt,
        position -> BigInt,
        acked_through -> BigInt,
        health -> Text,
        expired_count -> BigInt,
        expired_through -> BigInt,
        counted_through -> BigInt,
        owner -> Nullable<BigInt>,
        erased_on -> BigInt,
        reported_expired_count -> BigInt,
    }
}

diesel::table! {
    deleted_hooks (hook_id) {
        hook_id -> BigInt,
    }
}

diesel::table! {
    deliveries (hook_id, event_id) {
        hook_id -> BigInt,
        event_id -> BigInt,
        status -> SmallInt,
        attempt_count -> Integer,
        tries -> Integer,
        next_attempt_on -> Nullable<BigInt>,
        replayed -> Bool,
        was_settled -> Bool,
        first_attempt -> Nullable<Text>,
        entity -> Nullable<BigInt>,
        batch_limit -> Nullable<Integer>,
        leased_until -> Nullable<BigInt>,
        leasable_on -> Nullable<BigInt>,
        lease_count -> Nullable<Integer>,
        had_succeeded -> Bool,
    }
}

diesel::table! {
    later_attempts (hook_id, event_id, number) {
        hook_id -> BigInt,
        event_id -> BigInt,
        number -> Integer,
        attempt -> Text,
    }
}

diesel::table! {
    resends (hook_id, id) {
        hook_id -> BigInt,
        id -> BigInt,
        event_id -> BigInt,
    }
}

diesel::table! {
    replays (hook_id, id) {
        hook_id -> BigInt,
        id -> BigInt,
        above -> BigInt,
        through -> BigInt,
        scope -> SmallInt,
    }
}

diesel::table! {
    replay_skips (hook_id, event_id) {
        hook_id -> BigInt,
        event_id -> BigInt,
        replay_id -> BigInt,
    }
}

diesel::table! {
    ct_logs (name) {
        name -> Text,
        next_index -> BigInt,
        told_org -> BigInt,
        owner -> Nullable<BigInt>,
        tree_size -> Nullable<BigInt>,
        root_hash -> Nullable<Binary>,
        trouble -> Nullable<Text>,
        reported_on -> Nullable<BigInt>,
    }
}

diesel::table! {
    passes (token_hash) {
        token_hash -> Binary,
        sealed -> Binary,
        expires_on -> BigInt,
    }
}

diesel::table! {
    hook_alerts (hook_id) {
        hook_id -> BigInt,
        is_failed -> Bool,
        since -> BigInt,
        recovers_after -> BigInt,
    }
}

diesel::table! {
    unsent_alerts (org_id, address, id) {
        id -> BigInt,
        org_id -> BigInt,
        hook_id -> BigInt,
        kind -> Text,
        since -> BigInt,
        cause -> Text,
        created_on -> BigInt,
        send_on -> BigInt,
        sender -> Nullable<BigInt>,
        host -> Text,
        address -> Text,
    }
}

diesel::table! {
    traffic (minute) {
        minute -> BigInt,
        published -> BigInt,
        delivered -> BigInt,
        failed_attempts -> BigInt,
        first_attempts -> BigInt,
        delay_millis -> BigInt,
        late -> BigInt,
    }
}

diesel::table! {
    rejections (org_id, event_type, reason) {
        org_id -> BigInt,
        event_type -> Text,
        reason -> Text,
        message -> Text,
        #[sql_name = "count"]
        times -> BigInt,
        last_on -> BigInt,
        last_entity_id -> Nullable<Text>,
        expires_on -> BigInt,
        log_id -> BigInt,
    }
}

diesel::table! {
    submissions (id) {
        id -> Binary,
        log_id -> BigInt,
        expires_on -> BigInt,
        sealed -> Nullable<Binary>,
    }
}

diesel::table! {
    erased_keys (org_id, digest) {
        org_id -> BigInt,
        digest -> Binary,
        event_id -> BigInt,
        created_on -> BigInt,
        expires_on -> BigInt,
    }
}

diesel::table! {
    audit_entries (id) {
        id -> BigInt,
        created_on -> BigInt,
        action -> Text,
        org -> Nullable<Text>,
        target -> Text,
        actor_id -> Text,
        actor_name -> Nullable<Text>,
        fields -> Text,
    }
}

diesel::table! {
    audit_quotas (day, log_id, kind) {
        day -> BigInt,
        log_id -> BigInt,
        kind -> Text,
        used -> BigInt,
    }
}

// Its real key, `rowid`, is left out, so that each database numbers the rows itself.
diesel::table! {
    usage_notes (counts) {
        counts -> Text,
    }
}

diesel::table! {
    daily_usage (day, org) {
        day -> BigInt,
        org -> Text,
        stored -> BigInt,
        delivered -> BigInt,
    }
}

diesel::joinable!(hook_states -> hooks (hook_id));
diesel::allow_tables_to_appear_in_same_query!(
    api_keys,
    catalog_counter,
    deliveries,
    events,
    hook_alerts,
    hook_states,
    hooks,
    log_heads,
    logs,
    opt_ins,
    org_versions,
    orgs,
    replays,
    resends
);
