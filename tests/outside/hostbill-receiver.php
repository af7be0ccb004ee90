<?php

// Answers a signed form with what PHP made of it.

require __DIR__ . '/../../docs/verify/hostbill.php';

$body = file_get_contents('php://input');
if (verify(getenv('SECRET'), $body, $_SERVER['HTTP_HB_TIMESTAMP'] ?? '', $_SERVER['HTTP_HB_SIGNATURE'] ?? '')) {
    echo json_encode($_POST);
} else {
    http_response_code(400);
}
