# shellcheck shell=bash
# Sourced by scripts/cluster, scripts/failover and scripts/shards. Runs programs in a scratch
# directory, and stops them and removes it when the script ends. $AMBERKV names the server;
# otherwise it is built.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
scripts/peers
peers=$(realpath "${AMBERKV_PEERS:-target/peers}")/bin
if [[ -z ${AMBERKV:-} ]]; then
    cargo build --release
    AMBERKV=${CARGO_TARGET_DIR:-target}/release/amberkv
fi
amberkv=$(realpath "$AMBERKV")
scratch=$(mktemp -d)

stop_everything() {
    local pids
    trap '' INT TERM
    mapfile -t pids < <(jobs -pr)
    # The data is about to be removed, so nothing needs a clean stop.
    { kill -KILL "${pids[@]}"; wait; } 2>/dev/null || true
    rm -rf "$scratch"
}
trap stop_everything EXIT
trap 'exit 0' INT TERM

cli() {
    "$peers/redis-cli" -h 127.0.0.1 -p "$@"
}

# require_free PORT...
require_free() {
    local port
    for port; do
        if [[ -n $(ss -Hltn "sport = :$port") ]]; then
            echo "Port $port is in use. Give another first port: $0 PORT" >&2
            exit 1
        fi
    done
}

# launch PORT PROGRAM [ARGUMENT...]: runs it in $scratch/PORT, with its output in the file log.
launch() {
    mkdir -p "$scratch/$1"
    (cd "$scratch/$1" && exec "${@:2}" >>log 2>&1) &
}

# serve PORT PROGRAM [DIRECTIVE...]: launches amberkv or Sentinel from a config file, on loopback.
serve() {
    mkdir -p "$scratch/$1"
    printf '%s\n' "bind 127.0.0.1" "port $1" "dir \"$scratch/$1\"" "${@:3}" >"$scratch/$1/conf"
    launch "$1" "$2" "$scratch/$1/conf"
}

# await PORT PATTERN COMMAND...: waits until the reply to a command matches.
await() {
    local deadline=$((SECONDS + 30))
    until [[ $(cli "$1" "${@:3}" 2>&1) =~ $2 ]]; do
        if ((SECONDS > deadline)); then
            echo "Port $1 did not answer '${*:3}' with '$2'. Its log ends:" >&2
            tail "$scratch/$1/log" >&2
            exit 1
        fi
        sleep 0.1
    done
}

# Goes on until Ctrl-C. A server in `restartable` that has died comes back after $1 seconds.
declare -A restartable
supervise() {
    local port
    while sleep 0.5; do
        for port in "${!restartable[@]}"; do
            kill -0 "${restartable[$port]}" 2>/dev/null && continue
            echo "The server on port $port has stopped. It starts again in $1 seconds."
            sleep "$1" &
            wait $!
            launch "$port" "$amberkv" "$scratch/$port/conf"
            restartable[$port]=$!
            echo "The server on port $port is back, as process $!."
        done
    done
}

# serve_amberkv PORT [DIRECTIVE...]
serve_amberkv() {
    serve "$1" "$amberkv" "repl-diskless-sync-delay 0" "${@:2}"
    restartable[$1]=$!
    await "$1" PONG PING
}
