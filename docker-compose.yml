# See docs/deploying.md. Secrets and settings come from .env; deploy/example.env lists them.
name: primerecon

x-image: &image
  build: .
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *image
  env_file: .env
  environment:
    DATABASE_URL: postgres://primerecon:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/primerecon
    REDIS_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
    PRIMERECON_SECRET_KEY: ${PRIMERECON_SECRET_KEY:?set it in .env}
    PRIMERECON_ENCRYPTION_KEYS: ${PRIMERECON_ENCRYPTION_KEYS:?set it in .env}
    PRIMERECON_LOG_FORMAT: ${PRIMERECON_LOG_FORMAT:-json}
    PRIMERECON_LOG_LEVEL: ${PRIMERECON_LOG_LEVEL:-INFO}

x-part: &part
  <<: *service
  restart: unless-stopped
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

x-probe: &probe
  interval: 15s
  timeout: 10s
  start_period: 60s

services:
  postgres:
    image: postgres:17
    command: [postgres, -c, max_connections=200, -c, shared_buffers=256MB, -c, work_mem=64MB, -c, max_wal_size=2GB,
              -c, log_min_error_statement=panic]  # statements carry users' data
    environment:
      POSTGRES_USER: primerecon
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    shm_size: 1g
    volumes: ["postgres:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck:
      # Over TCP, because the image's first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, primerecon]
      interval: 5s
      start_period: 60s

  # It has no volume: work that is owed is a row in PostgreSQL.
  redis:
    image: redis:7
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s

  migrate:
    <<: *service
    command: [migrate]
    depends_on:
      postgres: {condition: service_healthy}

  web:
    <<: *part
    command: [start, web, --host, 0.0.0.0, --port, "8000"]
    ports: ["127.0.0.1:8000:8000"]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, web, --port, "8000"]}

  payments:
    <<: *part
    command: [start, payments]
    stop_grace_period: 35s  # a payment in flight gets its answer
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, payments]}

  polling:
    <<: *part
    command: [start, polling]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, polling]}

  checks:
    <<: *part
    command: [start, checks]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, checks]}

  bulk:
    <<: *part
    command: [start, bulk]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, bulk]}

  beat:
    <<: *part
    command: [start, beat]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, beat]}

  # For one command at a time: docker compose run --rm command user add ...
  command:
    <<: *service
    profiles: [command]
    volumes: ["backups:/home/primerecon"]
    working_dir: /home/primerecon
    depends_on:
      postgres: {condition: service_healthy}

  # It brings its own servers and a practice Kraken, and gets none of the settings above.
  demo:
    <<: *image
    profiles: [demo]
    command: [demo, --host, 0.0.0.0, --port, "8001"]
    ports: ["127.0.0.1:8001:8001"]
    healthcheck: {<<: *probe, test: [CMD, python, -m, primerecon, probe, web, --port, "8001"]}

volumes:
  postgres:
  backups:
