# shellcheck shell=bash disable=SC2034,SC2154
# A scenario of `run`: docker-compose.yml alone. It kills the coordinator and cuts a player off while traffic flows.

daemons=(coordinator "${players[@]}")
leader=coordinator
coordinator_tokens='"admin", "link"'
# The rate holds the run open for at least 40 seconds, in which both faults must begin.
threshold=80000
export TALLYLINE_THRESHOLD=$threshold

require "the cluster starts" start_cluster
require "traffic flows at every player" each_goes_on "${players[@]}"

ledger_before=$(ledger)
docker kill "${container[coordinator]}" >/dev/null
require "the coordinator is killed" within 10 holds '.State | .ExitCode == 137 and (.Running | not)' inspect coordinator
check "it died mid-run" holds '0 < . and . < N' admitted "${players[@]}"
at_kill=$(admitted "${players[@]}")
check "the players go on within their credit" within 10 holds ". > $at_kill" admitted "${players[@]}"
docker start "${container[coordinator]}" >/dev/null
require "the players rejoin the restarted coordinator" within 60 for_each is_in_step "${players[@]}"
check "traffic flows at every player again" each_goes_on "${players[@]}"

docker network disconnect "${project}_default" "${container[player-4]}"
check "player-4 is cut off mid-run" holds '. < N' admitted "${players[@]:0:3}"
check "the others go on" each_goes_on "${players[@]:0:3}"
require "the coordinator finds it unreachable, with credit" \
    within 30 holds '.players[] | select(.name == "player-4") | .state == "unreachable" and .credit > 0' tracker
check "the others use all but its credit" \
    within 120 holds '.at_least + .unreachable_credit == N and .unreachable_credit > 0' tracker
check "no alarm fires on credit that may be unspent" holds '.alarms == []' admin /v1/alarms
check "the traffic is still waiting" holds '.State.Running' inspect traffic
# Compose gave the container its service's name as an alias, which a disconnection forgets.
docker network connect --alias player-4 "${project}_default" "${container[player-4]}"

require "exactly $threshold events are admitted" traffic_ends_with $threshold
check_exact
check "the ledger was kept and appended to" \
    holds ". as \$now | $ledger_before | .entries > 0 and .entries < \$now.entries and .first == \$now.first" ledger
check "every daemon is healthy" within 30 for_each is_healthy "${daemons[@]}"
check "status needs no flags in the coordinator's container" \
    holds '[.cluster.players[].state] == [range(4) | "connected"]' \
    timeout 30 "${compose[@]}" exec -T coordinator tallyline status --json

check "the image names a user other than root" \
    holds '.[0].Config.User | test("^[1-9][0-9]*:[1-9][0-9]*$")' docker image inspect "$TALLYLINE_IMAGE"
check "no daemon runs as root" for_each is_not_root "${daemons[@]}"
check "ports are published on loopback only" for_each is_on_loopback "${daemons[@]}"
check "each service has only its own tokens, read-only" for_each has_only_its_tokens traffic "${daemons[@]}"
check "the coordinator refuses calls with no token or a wrong one" wants_admin_token
check "the players refuse calls with no token or a wrong one" for_each wants_client_token "${players[@]}"

admin_token=${token[admin]}
require "the containers go, and the volumes stay" timeout 120 "${compose[@]}" down
require "the cluster starts a second time" start_cluster
check "the tokens are kept" test "${token[admin]}" = "$admin_token"
check "nothing more is admitted" traffic_ends_with 0
check_exact
