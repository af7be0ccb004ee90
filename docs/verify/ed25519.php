<?php

const TOLERANCE_SECONDS = 300;

/** Takes the raw body and the headers webhook-id, webhook-timestamp and webhook-signature. */
function verify(string $publicKey, string $body, string $delivery, string $timestamp, string $signature): bool
{
    if (!ctype_digit($timestamp) || abs(time() - (int) $timestamp) > TOLERANCE_SECONDS) {
        return false;
    }
    $key = base64_decode(substr($publicKey, strlen('whpk_')));
    foreach (explode(' ', $signature) as $entry) {
        $given = base64_decode(substr($entry, strlen('v1a,')));
        if (strlen($given) === 64 && sodium_crypto_sign_verify_detached($given, "$delivery.$timestamp.$body", $key)) {
            return true;
        }
    }
    return false;
}
