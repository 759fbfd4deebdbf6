# One machine, with PostgreSQL. In this folder, with POSTGRES_PASSWORD set:
#   docker compose run --rm api quantinfer keys create OWNER
#   docker compose up --detach
name: quantinfer

x-quantinfer: &quantinfer
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    QUANTINFER_DATABASE_URL: postgresql://quantinfer@database/quantinfer
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
  volumes:
    - data:/data
  depends_on:
    database:
      condition: service_healthy
  init: true
  restart: unless-stopped
  stop_grace_period: 40s

services:
  database:
    image: postgres:17
    environment:
      POSTGRES_USER: quantinfer
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, quantinfer]
      interval: 2s
      retries: 30
    restart: unless-stopped

  api:
    <<: *quantinfer
    command: [quantinfer, serve, --role, api]
    # Keys travel in the clear: put a proxy with TLS in front before opening this to a network.
    ports:
      - 127.0.0.1:8000:8000

  dispatcher:
    <<: *quantinfer
    command: [quantinfer, serve, --role, dispatcher]
    # For Ray's object store.
    shm_size: 4gb

volumes:
  data:
  database:
