<?php

const TOLERANCE_SECONDS = 300;

/** Takes the raw body and the headers HB-Timestamp and HB-Signature. */
function verify(string $secret, string $body, string $timestamp, string $signature, string $prefix = ''): bool
{
    if (!ctype_digit($timestamp) || abs(time() - (int) $timestamp) > TOLERANCE_SECONDS) {
        return false;
    }
    return hash_equals($prefix . hash_hmac('sha256', $timestamp . $body, $secret), $signature);
}
