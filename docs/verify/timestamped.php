<?php

const TOLERANCE_SECONDS = 300;

/** Takes the raw body and the signature header, which reads t=TIME,v1=HEX,v1=HEX. */
function verify(string $secret, string $body, string $signature): bool
{
    $parts = explode(',', $signature);
    $timestamp = substr(array_shift($parts), strlen('t='));
    if (!ctype_digit($timestamp) || abs(time() - (int) $timestamp) > TOLERANCE_SECONDS) {
        return false;
    }
    $expected = 'v1=' . hash_hmac('sha256', "$timestamp.$body", $secret);
    return (bool) array_filter($parts, fn (string $given): bool => hash_equals($expected, $given));
}
