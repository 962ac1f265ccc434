# Postgres, the proxy and Metabase. See "Containers" in docs/operations.md.
name: nc-accel

services:
  postgres:
    image: pgvector/pgvector:pg16
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
    shm_size: 1gb
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the temporary server of the first start listens on its socket only.
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "postgres"]
      interval: 2s
      retries: 30

  proxy:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      NC_ACCEL_DSN: postgresql://postgres@postgres:5432/postgres
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for Postgres}
    ports:
      - "127.0.0.1:6543:6543"
      - "127.0.0.1:9543:9543"
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than --drain-timeout.
    stop_grace_period: 45s
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy

  metabase:
    image: metabase/metabase:latest
    environment:
      MB_DB_FILE: /metabase-data/metabase.db
    volumes:
      - metabase:/metabase-data
    ports:
      - "127.0.0.1:3000:3000"
    depends_on:
      proxy:
        condition: service_healthy

volumes:
  postgres:
  metabase:
