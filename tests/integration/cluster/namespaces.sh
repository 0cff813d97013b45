#!/usr/bin/env bash
# Runs job.toml on a coordinator and two workers, each in a network namespace of its own, with a private work folder.
# It is itself started in new namespaces, so it changes nothing on the machine, and all ends with it.
# The arguments are TLS flags. Prints the run report, and writes the bytes that passed between the workers to `bytes`.
set -euo pipefail
url=https://10.0.0.1:50050
declare -a holder
inside() { nsenter --target "${holder[$1]}" --net --mount --wd="$PWD" "${@:2}"; }

ip link set lo up
ip address add 10.0.0.1/32 dev lo
mkdir work
for n in 1 2; do
    unshare --net --mount sleep infinity &
    holder[n]=$!
    until [[ $(cat "/proc/$!/comm") == sleep ]]; do sleep 0.01; done
    inside $n mount -t tmpfs none "$PWD/work"
    ip link add "to$n" type veth peer name uplink netns "${holder[n]}"
    ip address add "10.0.$n.1/24" dev "to$n"
    ip link set "to$n" up
    inside $n sh -ec "ip link set lo up; ip address add 10.0.$n.2/24 dev uplink; ip link set uplink up
                      ip route add 10.0.0.1 via 10.0.$n.1"
done
ip link add direct netns "${holder[1]}" type veth peer name direct netns "${holder[2]}"
for n in 1 2; do
    inside $n sh -ec "ip link set direct up; ip route add 10.0.$((3 - n)).2 dev direct src 10.0.$n.2"
done

"$PROGRAMS/coordinator" serve --listen 10.0.0.1:50050 --allow "$PWD" "$@" &
for n in 1 2; do
    inside $n "$PROGRAMS/worker" --coordinator $url --listen 0.0.0.0:0 --slots 1 --work-dir "$PWD/work" "$@" &
done
until [[ $("$PROGRAMS/coordinator" workers --cluster $url "$@" | grep -c active) == 2 ]]; do
    ((SECONDS < 120))
    sleep 0.1
done
"$PROGRAMS/coordinator" submit job.toml --cluster $url --json "$SUBMIT_FLAG" "$@"
awk '$1 == "direct:" { print $2 + $10 }' "/proc/${holder[1]}/net/dev" >bytes
