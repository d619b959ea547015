# Four replicas and a proxy on one machine. See docs/docker.md.
x-host: &host
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args: [BASE_IMAGE, BUILD_IMAGE, BINARY]
  restart: unless-stopped
  # Longer than a drain.
  stop_grace_period: 45s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    options: { max-size: 16m, max-file: "2" }

x-replica: &replica
  <<: *host
  shm_size: 256m
  environment:
    PGBFT_LISTEN: 0.0.0.0

services:
  db0:
    <<: *replica
    command: compose-host replica db0
    volumes: ["db0:/var/lib/pgbft", "entries:/var/lib/pgbft-entries"]
  db1:
    <<: *replica
    command: compose-host replica db1
    volumes: ["db1:/var/lib/pgbft", "entries:/var/lib/pgbft-entries"]
  db2:
    <<: *replica
    command: compose-host replica db2
    volumes: ["db2:/var/lib/pgbft", "entries:/var/lib/pgbft-entries"]
  db3:
    <<: *replica
    command: compose-host replica db3
    volumes: ["db3:/var/lib/pgbft", "entries:/var/lib/pgbft-entries"]
  proxy:
    <<: *host
    command: compose-host proxy db0 db1 db2 db3
    environment:
      PGBFT_LISTEN: 0.0.0.0:6432
      # Only the first start reads it.
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
      PGHOST: 127.0.0.1
      PGPORT: "6432"
      PGUSER: postgres
    ports: ["127.0.0.1:${PGBFT_PORT:-6432}:6432"]
    volumes: ["proxy:/var/lib/pgbft", "entries:/var/lib/pgbft-entries"]

volumes:
  db0:
  db1:
  db2:
  db3:
  proxy:
  # Public keys, and the first cluster file.
  entries:
