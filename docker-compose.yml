# A coordinator, four players, and traffic that spends the threshold and then prints the alarm and the ledger's totals.
#
#   docker compose up --build
#   docker compose exec coordinator tallyline status
#   docker compose down --volumes
#
# Counts live in the volumes, so a second `up` finds the threshold spent. Raise it to go on, or remove the volumes.
#
#   TALLYLINE_THRESHOLD=200_000 TALLYLINE_STRATEGY=cmy docker compose up
#
# The strategy `straightforward` costs a round trip for each event: give it a threshold near 10_000.

x-tallyline: &tallyline
  image: ${TALLYLINE_IMAGE:-tallyline:local}
  # The `tokens` service builds it. An image of that name in a registry would be somebody else's.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# While a container is down its name would be looked up outside, and whichever host answered would be sent a token.
x-no-outside-names: &no-outside-names
  dns: 127.0.0.1

x-health: &health
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 30s

x-player: &player
  <<: [*tallyline, *no-outside-names]
  restart: unless-stopped
  environment:
    TALLYLINE_LISTEN: 0.0.0.0:7401
    TALLYLINE_DATA_DIR: /data/player
    TALLYLINE_COORDINATOR: http://coordinator:7400
    TALLYLINE_LINK_TOKEN_FILE: /tokens/link/token
    TALLYLINE_CLIENT_TOKEN_FILE: /tokens/client/token
  healthcheck:
    <<: *health
    test: [CMD, tallyline, ready, "http://127.0.0.1:7401"]
  depends_on:
    coordinator: {condition: service_healthy}

services:
  # Each token has a volume of its own, so that a service can be given some and not others.
  tokens:
    <<: *tallyline
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BUILD_IMAGE: ${TALLYLINE_BUILD_IMAGE:-rust:1.95-slim-bookworm}
        CARGO_ARGS: ${TALLYLINE_CARGO_ARGS:-}
    command: token /tokens/admin/token /tokens/link/token /tokens/client/token
    network_mode: none
    volumes:
      - admin-token:/tokens/admin
      - link-token:/tokens/link
      - client-token:/tokens/client

  coordinator:
    <<: *tallyline
    command: coordinator
    restart: unless-stopped
    # Variables rather than flags, so that commands run with `exec` find the token too.
    environment:
      TALLYLINE_THRESHOLD: ${TALLYLINE_THRESHOLD:-100_000}
      TALLYLINE_STRATEGY: ${TALLYLINE_STRATEGY:-adaptive}
      # Only the -known strategies use shares. These are true of the traffic below.
      TALLYLINE_SHARES: ${TALLYLINE_SHARES:-player-1=0.25,player-2=0.25,player-3=0.25,player-4=0.25}
      TALLYLINE_PLAYERS: "4"
      TALLYLINE_LISTEN: 0.0.0.0:7400
      TALLYLINE_DATA_DIR: /data/coordinator
      TALLYLINE_LEDGER: /data/ledger.jsonl
      TALLYLINE_ADMIN_TOKEN_FILE: /tokens/admin/token
      TALLYLINE_LINK_TOKEN_FILE: /tokens/link/token
    ports: ["127.0.0.1:${TALLYLINE_COORDINATOR_PORT:-7400}:7400"]
    volumes:
      - coordinator:/data
      - admin-token:/tokens/admin:ro
      - link-token:/tokens/link:ro
    healthcheck:
      <<: *health
      test: [CMD, tallyline, ready, "http://127.0.0.1:7400"]
    depends_on:
      tokens: {condition: service_completed_successfully}

  player-1:
    <<: *player
    command: player --id player-1
    ports: ["127.0.0.1:${TALLYLINE_PLAYER_1_PORT:-7401}:7401"]
    volumes:
      - player-1:/data
      - link-token:/tokens/link:ro
      - client-token:/tokens/client:ro

  player-2:
    <<: *player
    command: player --id player-2
    ports: ["127.0.0.1:${TALLYLINE_PLAYER_2_PORT:-7402}:7401"]
    volumes:
      - player-2:/data
      - link-token:/tokens/link:ro
      - client-token:/tokens/client:ro

  player-3:
    <<: *player
    command: player --id player-3
    ports: ["127.0.0.1:${TALLYLINE_PLAYER_3_PORT:-7403}:7401"]
    volumes:
      - player-3:/data
      - link-token:/tokens/link:ro
      - client-token:/tokens/client:ro

  player-4:
    <<: *player
    command: player --id player-4
    ports: ["127.0.0.1:${TALLYLINE_PLAYER_4_PORT:-7404}:7401"]
    volumes:
      - player-4:/data
      - link-token:/tokens/link:ro
      - client-token:/tokens/client:ro

  traffic:
    <<: [*tallyline, *no-outside-names]
    command: traffic
    environment:
      # Events a second at each player.
      TALLYLINE_RATE: ${TALLYLINE_RATE:-2500}
      TALLYLINE_PLAYER: http://player-1:7401,http://player-2:7401,http://player-3:7401,http://player-4:7401
      TALLYLINE_CLIENT_TOKEN_FILE: /tokens/client/token
      # The alarm and the totals come from the coordinator's API.
      TALLYLINE_COORDINATOR: http://coordinator:7400
      TALLYLINE_ADMIN_TOKEN_FILE: /tokens/admin/token
    volumes:
      - admin-token:/tokens/admin:ro
      - client-token:/tokens/client:ro
    depends_on:
      player-1: {condition: service_healthy}
      player-2: {condition: service_healthy}
      player-3: {condition: service_healthy}
      player-4: {condition: service_healthy}

volumes:
  admin-token:
  link-token:
  client-token:
  coordinator:
  player-1:
  player-2:
  player-3:
  player-4:
