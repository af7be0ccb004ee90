"""RabbitMQ's and NATS's own Python clients: broker_client.py URL create|read|count NAME [JSON].

`create` makes a durable queue or a stream with these settings. `read` prints its messages, and empties a queue.
"""

import asyncio
import json
import sys
from typing import Any

import nats
import pika


def on_rabbitmq(url: str, action: str, name: str, settings: dict[str, Any]) -> object:
    with pika.BlockingConnection(pika.URLParameters(url)) as connection:
        channel = connection.channel()
        if action == "create":
            channel.queue_declare(name, durable=True, arguments=settings.get("arguments"))
            if "binding" in settings:
                channel.queue_bind(name, "amq.topic", settings["binding"])
            return None
        count = channel.queue_declare(name, passive=True).method.message_count or 0
        if action == "count":
            return count
        messages = channel.consume(name, auto_ack=True)
        return [
            {
                "id": properties.message_id,
                "topic": method.routing_key,
                "headers": {"Content-Type": properties.content_type, **(properties.headers or {})},
                "isPersistent": properties.delivery_mode == 2,
                "body": body.decode(),
            }
            for _, (method, properties, body) in zip(range(count), messages, strict=False)
            if method and properties and body is not None
        ]


async def on_nats(url: str, action: str, name: str, settings: dict[str, Any]) -> object:
    async with await nats.connect(url, allow_reconnect=False) as connection:
        jetstream = connection.jetstream(timeout=30)
        if action == "create":
            await jetstream.add_stream(name=name, **settings)
            return None
        count = (await jetstream.stream_info(name)).state.messages
        if action == "count":
            return count
        messages = [await jetstream.get_msg(name, number + 1) for number in range(count)]
        return [
            {
                "id": (message.headers or {}).get("Nats-Msg-Id"),
                "topic": message.subject,
                "headers": message.headers,
                "body": (message.data or b"").decode(),
            }
            for message in messages
        ]


def main() -> None:
    url, action, name = sys.argv[1:4]
    settings = json.loads(sys.argv[4]) if len(sys.argv) > 4 else {}
    if url.startswith("amqp"):
        print(json.dumps(on_rabbitmq(url, action, name, settings)))
    else:
        print(json.dumps(asyncio.run(on_nats(url, action, name, settings))))


main()
