# Adds PostgreSQL and a standby coordinator to docker-compose.yml. From the root of the repository:
#
#   export COMPOSE_FILE=docker-compose.yml:deploy/compose.standby.yml
#   docker compose up --build --detach
#   docker compose kill coordinator
#   docker compose exec standby tallyline status
#   docker compose down --volumes
#
# The two coordinators are equals: `coordinator` only starts first, and stands by if it returns after a takeover.
# Their status pages are on ports 7400 and 7410. A standby names the leader by its address inside the network.
#
# The database starts a new cluster, which players that have joined another will not join. After a run without this
# file, remove the volumes first.

# While a container is down its name would be looked up outside, and whichever host answered would be sent a secret.
x-no-outside-names: &no-outside-names
  dns: 127.0.0.1

x-coordinators: &coordinators
  TALLYLINE_COORDINATOR: http://coordinator:7400,http://standby:7400

x-store: &store
  TALLYLINE_STORE: postgres://tallyline@postgres/tallyline
  TALLYLINE_STORE_PASSWORD_FILE: /tokens/store/token

x-health: &health
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 30s

services:
  tokens:
    command: token /tokens/admin/token /tokens/link/token /tokens/client/token /tokens/store/token
    volumes:
      - store-token:/tokens/store

  # The image starts as root, reads the password, and then runs the server as the user `postgres`.
  postgres:
    image: ${TALLYLINE_POSTGRES_IMAGE:-postgres:17-bookworm}
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    environment:
      POSTGRES_USER: tallyline
      POSTGRES_PASSWORD_FILE: /tokens/store/token
    volumes:
      - postgres:/var/lib/postgresql/data
      - store-token:/tokens/store:ro
    healthcheck:
      <<: *health
      # Over TCP, since the server that sets a new database up listens on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tallyline]
    depends_on:
      tokens: {condition: service_completed_successfully}

  coordinator:
    <<: *no-outside-names
    environment:
      <<: [*store, *coordinators]
      TALLYLINE_ADVERTISE: http://coordinator:7400
    volumes:
      - store-token:/tokens/store:ro
    depends_on:
      postgres: {condition: service_healthy}

  # Keep its settings the same as those of `coordinator` in docker-compose.yml: whichever leads applies its own.
  standby:
    <<: *no-outside-names
    image: ${TALLYLINE_IMAGE:-tallyline:local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    command: coordinator
    restart: unless-stopped
    environment:
      <<: [*store, *coordinators]
      TALLYLINE_ADVERTISE: http://standby:7400
      TALLYLINE_THRESHOLD: ${TALLYLINE_THRESHOLD:-100_000}
      TALLYLINE_STRATEGY: ${TALLYLINE_STRATEGY:-adaptive}
      TALLYLINE_SHARES: ${TALLYLINE_SHARES:-player-1=0.25,player-2=0.25,player-3=0.25,player-4=0.25}
      TALLYLINE_PLAYERS: "4"
      TALLYLINE_LISTEN: 0.0.0.0:7400
      TALLYLINE_DATA_DIR: /data/coordinator
      TALLYLINE_LEDGER: /data/ledger.jsonl
      TALLYLINE_ADMIN_TOKEN_FILE: /tokens/admin/token
      TALLYLINE_LINK_TOKEN_FILE: /tokens/link/token
    ports: ["127.0.0.1:${TALLYLINE_STANDBY_PORT:-7410}:7400"]
    volumes:
      - standby:/data
      - admin-token:/tokens/admin:ro
      - link-token:/tokens/link:ro
      - store-token:/tokens/store:ro
    healthcheck:
      <<: *health
      test: [CMD, tallyline, ready, "http://127.0.0.1:7400"]
    depends_on:
      coordinator: {condition: service_healthy}

  player-1: {environment: *coordinators}
  player-2: {environment: *coordinators}
  player-3: {environment: *coordinators}
  player-4: {environment: *coordinators}
  traffic: {environment: *coordinators}

volumes:
  store-token:
  postgres:
  standby:
