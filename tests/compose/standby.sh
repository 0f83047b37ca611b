# shellcheck shell=bash disable=SC2034,SC2154
# A scenario of `run`: with deploy/compose.standby.yml. It kills the leader while traffic flows.

compose+=(--file deploy/compose.standby.yml)
daemons=(postgres coordinator standby "${players[@]}")
leader=coordinator
coordinator_tokens='"admin", "link", "store"'
# The rate holds the run open for at least 25 seconds, in which the leader must die.
threshold=50000
export TALLYLINE_THRESHOLD=$threshold

# has_role SERVICE ROLE
has_role() {
    holds ".role == \"$2\" and .leader == \"http://$leader:7400\"" \
        request "$1" /v1/cluster --fail --oauth2-bearer "${token[admin]}"
}

settings() { inspect "$1" | jq '.Config.Env | map(select(startswith("TALLYLINE_ADVERTISE=") | not)) | sort'; }

password_is_unseen() {
    local password shown
    password=$(read_file tokens /tokens/store/token) && [[ -n $password ]] &&
        shown=$(docker inspect "${container[@]}" && timeout 30 "${compose[@]}" logs --no-color) &&
        [[ $shown != *"$password"* ]]
}

require "a stand-in for the PostgreSQL image is made" \
    timeout 300 tests/compose/make-postgres-image "$TALLYLINE_POSTGRES_IMAGE"
require "the cluster starts with a standby" start_cluster
require "the first coordinator leads" within 30 has_role coordinator leader
require "the second stands by" within 30 has_role standby standby
require "traffic flows at every player" each_goes_on "${players[@]}"

docker kill "${container[coordinator]}" >/dev/null
require "the leader is killed" within 10 holds '.State | .ExitCode == 137 and (.Running | not)' inspect coordinator
check "it died mid-run" holds '0 < . and . < N' admitted "${players[@]}"
leader=standby
require "the standby takes over" within 30 has_role standby leader
require "the players join it" within 30 holds '[.players[].state] == [range(4) | "connected"]' admin /v1/cluster
require "exactly $threshold events are admitted" traffic_ends_with $threshold
check_exact

docker start "${container[coordinator]}" >/dev/null
check "the old leader returns as a standby" within 30 has_role coordinator standby
check "status finds the leader from the standby's container" \
    holds '.cluster | .role == "leader" and .leader == "http://standby:7400"' \
    timeout 30 "${compose[@]}" exec -T coordinator tallyline status --json
check "every daemon is healthy" within 30 for_each is_healthy "${daemons[@]}"

check "both coordinators have the same settings" diff <(settings coordinator) <(settings standby)
check "the database is not published" holds '[.NetworkSettings.Ports[] | values] == []' inspect postgres
check "the other ports are published on loopback only" for_each is_on_loopback "${daemons[@]:1}"
check "no daemon of Tallyline runs as root" for_each is_not_root "${daemons[@]:1}"
check "each service has only its own tokens, read-only" for_each has_only_its_tokens traffic "${daemons[@]}"
check "the database's password is in no log and no container's settings" password_is_unseen
check "the new leader refuses calls with no token or a wrong one" wants_admin_token
