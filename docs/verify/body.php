<?php

/** Takes the raw body and the signature header. */
function verify(string $secret, string $body, string $signature, string $prefix = 'sha256='): bool
{
    return hash_equals($prefix . hash_hmac('sha256', $body, $secret), $signature);
}
