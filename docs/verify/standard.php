<?php

const TOLERANCE_SECONDS = 300;

/** Takes the raw body and the headers webhook-id, webhook-timestamp and webhook-signature. */
function verify(string $secret, string $body, string $delivery, string $timestamp, string $signature): bool
{
    if (!ctype_digit($timestamp) || abs(time() - (int) $timestamp) > TOLERANCE_SECONDS) {
        return false;
    }
    $key = base64_decode(substr($secret, strlen('whsec_')));
    $expected = 'v1,' . base64_encode(hash_hmac('sha256', "$delivery.$timestamp.$body", $key, true));
    return (bool) array_filter(explode(' ', $signature), fn (string $given): bool => hash_equals($expected, $given));
}
