# Set POSTGRES_PASSWORD and AGIS_UI_PASSWORD, then: docker compose up --build --scale dask-worker=4
# See docs/operations.md.
name: agis

x-agis: &agis
  image: ${AGIS_IMAGE:-agis:local}
  pull_policy: never
  init: true
  restart: unless-stopped

x-checked: &checked
  interval: 15s
  timeout: 10s
  retries: 5
  start_period: 90s

services:
  postgres:
    image: ${AGIS_POSTGRES_IMAGE:-postgres:18}
    restart: unless-stopped
    environment:
      # The default of version 18. Earlier images would keep their data outside the volume, and lose it at `down`.
      PGDATA: /var/lib/postgresql/18/docker
      POSTGRES_USER: agis
      POSTGRES_DB: agis
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    configs:
      - source: prefect-database
        target: /docker-entrypoint-initdb.d/prefect.sql
    volumes:
      - postgres:/var/lib/postgresql
    ports:
      - 127.0.0.1:5432:5432
    shm_size: 256mb
    healthcheck:
      <<: *checked
      test: [CMD, pg_isready, --host=127.0.0.1, --port=5432, --username=agis]

  prefect-server:
    <<: *agis
    # Built here for all four: builds of one tag at the same time collide.
    build:
      context: .
      args:
        PYTHON_IMAGE: ${AGIS_PYTHON_IMAGE:-python:3.11-slim}
    pull_policy: build
    # Prefect's own application, with the routes that open the validation reports.
    command: [uvicorn, --factory, "agis.services.prefect_app:create_app", --host=0.0.0.0, --port=4200, --log-level=warning]
    environment:
      # Outside the address, a password needs no escaping and shows in no message.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://agis@postgres:5432/prefect
      PREFECT_SERVER_API_AUTH_STRING: agis:${AGIS_UI_PASSWORD:?set AGIS_UI_PASSWORD}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /home/agis/ui
      PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT: "false"
      PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS: "3"
      PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS: "20"
      PREFECT_SERVER_EVENTS_RETENTION_PERIOD: ${PREFECT_SERVER_EVENTS_RETENTION_PERIOD:-P90D}
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      DO_NOT_TRACK: "1"
    volumes:
      - state:/var/lib/agis:ro
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]

  # With both addresses given, `agis serve` registers the deployment and runs the Prefect worker only.
  prefect-worker:
    <<: *agis
    command: [agis, serve]
    environment:
      AGIS_HOME: /var/lib/agis
      PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      AGIS_DATABASE_URL: postgresql://agis@postgres:5432/agis
      PREFECT_API_URL: http://prefect-server:4200/api
      PREFECT_API_AUTH_STRING: agis:${AGIS_UI_PASSWORD:?set AGIS_UI_PASSWORD}
      AGIS_DASK_SCHEDULER: tcp://dask-scheduler:8786
    volumes:
      - state:/var/lib/agis
      - ${AGIS_INBOX:-./inbox}:/inbox:ro
    stop_grace_period: 3m
    depends_on:
      postgres: {condition: service_healthy}
      prefect-server: {condition: service_healthy}
      dask-scheduler: {condition: service_healthy}
    healthcheck:
      <<: *checked
      timeout: 30s
      test: [CMD, agis, status]

  # Dask has no password and runs whatever it is sent, so none of its ports is published.
  dask-scheduler:
    <<: *agis
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, --no-dashboard, "--dashboard-address=127.0.0.1:8787"]
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]

  dask-worker:
    <<: *agis
    command:
      - dask
      - worker
      - tcp://dask-scheduler:8786
      - --nthreads=1
      # Dask's own choice is the host's memory over its cores, however few workers there are.
      - --memory-limit=${AGIS_WORKER_MEMORY:-8GiB}
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8788
    volumes:
      # Workers write there too: the shards, and equations that outgrow memory.
      - state:/var/lib/agis
      - ${AGIS_INBOX:-./inbox}:/inbox:ro
    deploy:
      replicas: 2
    depends_on:
      dask-scheduler: {condition: service_healthy}
    healthcheck:
      <<: *checked
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8788/health')"]

configs:
  prefect-database:
    content: CREATE DATABASE prefect;

volumes:
  postgres:
  state:
