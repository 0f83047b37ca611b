# shellcheck shell=bash disable=SC2154
# Checks on a running cluster. They read the variables that `run` and its scenarios set.

declare -A container token

# check WHAT COMMAND...
check() {
    if "${@:2}" >"$work/output" 2>&1; then
        passed=$((passed + 1))
        printf 'ok     %4ss  %s\n' "$SECONDS" "$1"
    else
        failed=$((failed + 1))
        printf 'FAILED %4ss  %s\n' "$SECONDS" "$1"
        tail -n 40 "$work/output"
    fi
}

# A check without which the later ones would mean nothing.
require() {
    local before=$failed
    check "$@"
    ((failed == before)) || exit 1
}

# within SECONDS COMMAND...
within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}" >"$work/attempt" 2>&1; do
        if ((SECONDS >= deadline)); then
            cat "$work/attempt"
            return 1
        fi
        sleep 0.5
    done
}

# holds FILTER COMMAND...: whether the command prints JSON of which the jq filter is true. In the filter, N is the
# threshold.
holds() {
    local json
    json=$("${@:2}") && echo "$json" && [[ $(jq "def N: $threshold; $1" <<<"$json") == true ]]
}

inspect() { docker inspect "${container[$1]}" | jq '.[0]'; }

# The engine picks a new port at each start and each reconnection.
address() { docker port "${container[$1]}" | awk '{ print $3; exit }'; }

# request SERVICE PATH [CURL_ARGUMENT...]
request() {
    local address
    address=$(address "$1") && [[ $address == 127.0.0.1:* ]] &&
        curl --silent --show-error --noproxy '*' --max-time 10 "${@:3}" "http://$address$2"
}

admin() { request "$leader" "$1" --fail --oauth2-bearer "${token[admin]}"; }
tracker() { admin "/v1/trackers/default${1:-}"; }

# answers STATUS SERVICE PATH [CURL_ARGUMENT...]
answers() { holds ". == $1" request "${@:2}" --output /dev/null --write-out '%{http_code}'; }

# Prints the sum of what the given players have admitted. Their metrics tell it even with the coordinator down.
admitted() {
    local player metrics
    for player; do
        metrics+=$(request "$player" /metrics --fail --oauth2-bearer "${token[client]}")$'\n' || return
    done
    awk '$1 == "tallyline_acquires_total{outcome=\"admitted\"}" { sum += $2 } END { print sum + 0 }' <<<"$metrics"
}

each_goes_on() {
    local player before
    for player; do
        before=$(admitted "$player") && within 30 holds ". > $before" admitted "$player" || return
    done
}

# for_each COMMAND SERVICE...
for_each() {
    local service
    for service in "${@:2}"; do
        "$1" "$service" || { echo "not so for $service" && return 1; }
    done
}

is_healthy() { holds '.State.Health.Status == "healthy"' inspect "$1"; }
is_in_step() { answers 200 "$1" /readyz; }
is_on_loopback() { holds '[.NetworkSettings.Ports[][].HostIp] == ["127.0.0.1"]' inspect "$1"; }
is_not_root() { docker top "${container[$1]}" -o pid,uid | awk 'NR > 1 && $2 == 0 { bad = 1 } END { exit bad || NR < 2 }'; }

has_only_its_tokens() {
    local wanted
    case $1 in
    coordinator | standby) wanted=$coordinator_tokens ;;
    postgres) wanted='"store"' ;;
    traffic) wanted='"admin", "client"' ;;
    *) wanted='"client", "link"' ;;
    esac
    holds "[.Mounts[] | select(.Destination | endswith(\"/data\") | not)]
        | all(.RW | not) and (map(.Destination | ltrimstr(\"/tokens/\")) | sort) == [$wanted]" inspect "$1"
}

# An amount of 0 counts nothing, so these calls leave the total to the traffic.
wants_client_token() {
    local acquire=("$1" /v1/acquire --header 'Content-Type: application/json' --data '{"amount": 0}')
    answers 401 "${acquire[@]}" &&
        answers 401 "${acquire[@]}" --oauth2-bearer "${token[link]}" &&
        answers 200 "${acquire[@]}" --oauth2-bearer "${token[client]}"
}

wants_admin_token() {
    answers 401 "$leader" /v1/trackers &&
        answers 401 "$leader" /v1/trackers --oauth2-bearer "${token[link]}" &&
        answers 200 "$leader" /v1/trackers --oauth2-bearer "${token[admin]}"
}

# The image has no `cat`.
read_file() { docker cp "${container[$1]}:$2" - | tar --extract --to-stdout; }
ledger() { read_file coordinator /data/ledger.jsonl | jq --slurp '{entries: length, first: .[0]}'; }

start_cluster() {
    local service name
    timeout 180 "${compose[@]}" up --detach --no-build || return
    for service in tokens traffic "${daemons[@]}"; do
        container[$service]=$(docker ps --all --quiet --filter "label=com.docker.compose.project=$project" \
            --filter "label=com.docker.compose.service=$service")
    done
    for name in admin link client; do
        token[$name]=$(read_file tokens "/tokens/$name/token") || return
    done
}

# traffic_ends_with COUNT: whether the traffic succeeds, and says that so many of its events were admitted.
traffic_ends_with() {
    holds '. == 0' timeout 120 docker wait "${container[traffic]}" &&
        docker logs "${container[traffic]}" | tr -d , | tee /dev/stderr | grep -x "This run had $1 admitted."
}

check_exact() {
    check "the total is exactly $threshold" \
        holds '.at_least == N and .at_most == N and .reached and .unreached == []' tracker '?exact=true'
    check "there is one alarm, and it is exact" \
        holds '.alarms | length == 1 and (.[0] | .kind == "threshold" and .total == N and .exact)' admin /v1/alarms
}
