#!/usr/bin/env bash
# Checks an installed binary from an empty folder: the demo, and then a cluster with tokens, must count exactly.
#
# Usage: deploy/check-install.sh BINARY
set -euo pipefail

fail() {
    echo "check-install.sh: $*" >&2
    exit 1
}

(($# == 1)) || { echo "usage: check-install.sh BINARY" >&2 && exit 2; }
binary=$(type -P "$1") || fail "$1 is not an executable"
binary=$(realpath "$binary")
threshold=5000
# The caller's settings could point these commands at a real cluster.
unset "${!TALLYLINE_@}"

work=$(mktemp -d)
daemons=()
finish() {
    local status=$?
    if ((${#daemons[@]} > 0)); then
        kill "${daemons[@]}" 2>/dev/null || true
        wait
        if ((status != 0)); then tail -v "$work"/*.log >&2; fi
    fi
    rm -rf "$work"
}
trap finish EXIT
cd "$work"

tallyline() { timeout 120 "$binary" "$@"; }

# expect WHAT PATTERN TEXT
expect() {
    [[ $3 =~ $2 ]] || fail "expected $1, but got: $3"
    echo "ok  $1"
}

# start NAME ARGUMENT...: starts a daemon on a free port, and sets `url`.
start() {
    : >"$1.out"
    "$binary" "${@:2}" --listen 127.0.0.1:0 --link-token-file link.token >"$1.out" 2>"$1.log" &
    daemons+=($!)
    for _ in {1..300}; do
        if read -r _ _ url <"$1.out"; then return; fi
        kill -0 $! 2>/dev/null || break
        sleep 0.1
    done
    fail "$1 did not start"
}

tallyline --version

demo=$(tallyline demo --threshold $threshold --json)
# The demo's comparison with CMY has an alarm of its own, which must not pass for this one.
expect "the demo's alarm on event $threshold" "\"event\":$threshold,[^}]*\"total\":${threshold}[,}]" \
    "${demo%%\"cmy\":*}"

tallyline token admin.token link.token client.token >/dev/null
start coordinator coordinator --threshold $threshold --players 3 --admin-token-file admin.token
coordinator=$url
admin=(--coordinator "$coordinator" --admin-token-file admin.token --json)
players=()
for name in a b c; do
    start "player-$name" player --id $name --coordinator "$coordinator" --client-token-file client.token
    players+=(--player "$url")
done

spent=$(tallyline traffic "${players[@]}" --client-token-file client.token --timeout-s 60 "${admin[@]}")
expect "exactly $threshold admitted by three players" "\"admitted\":${threshold}[,}]" "$spent"
expect "an exact alarm at $threshold" "\"alarm\":\{[^}]*\"total\":$threshold,[^}]*\"exact\":true" "$spent"
expect "a total of exactly $threshold" "\"at_least\":$threshold,\"at_most\":$threshold," \
    "$(tallyline status default --exact "${admin[@]}")"
