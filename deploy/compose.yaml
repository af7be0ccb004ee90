# hooklog on PostgreSQL. The secrets and any further HOOKLOG_ settings go in `.env`, beside this file: see docs/deploying.md.
name: hooklog

services:
  hooklog:
    build: ..
    env_file: .env
    environment:
      HOOKLOG_DATABASE_URL: postgres://hooklog@postgres:5432/hooklog
      # Apart from the URL, so that it needs no escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      HOOKLOG_ADMIN_TOKEN: ${HOOKLOG_ADMIN_TOKEN:?set it in .env}
      HOOKLOG_SECRET_KEY: ${HOOKLOG_SECRET_KEY:?set it in .env}
    ports:
      # Plain HTTP, for a TLS proxy on this machine.
      - 127.0.0.1:8080:8080
    depends_on:
      postgres:
        condition: service_healthy
    restart: unless-stopped
    # Attempts in flight finish first, and one may take a minute.
    stop_grace_period: 90s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: hooklog
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      # Over TCP, because the server that first sets up the database listens only on a socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=hooklog]
      interval: 5s
      start_period: 5m
    restart: unless-stopped
    stop_grace_period: 90s
    shm_size: 256mb

volumes:
  postgres:
