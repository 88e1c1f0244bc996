#!/usr/bin/env bash
# Plays another host: runs sshd on loopback, in a network namespace of its own and with keys of its own,
# until it is killed. Needs root, and changes nothing outside DIR but for sshd's empty /run/sshd.
# Usage: tools/lib/far-host.sh DIR [RATE]
#   DIR/rsh   is ssh for this host, which it calls "far". Commands there get this script's PATH.
#   DIR/pid   appears once sshd listens. /proc/PID/net/dev counts every byte on the link.
#   RATE      such as 100mbit, limits the link, for all connections and both directions together.
set -euo pipefail
host=$(realpath "$1")
sshd=$("$(dirname "$0")/unpack.sh" /usr/sbin/sshd openssh-server)
cd "$host"

for key in host_key user_key; do
    ssh-keygen -q -t ed25519 -N '' -f $key
done
cp user_key.pub authorized_keys
echo "far $(cat host_key.pub)" >known_hosts
printf '%s\n' "root:*:0:0::$host:/bin/sh" "sshd:*:65534:65534::/run/sshd:/bin/false" >passwd
printf '%s\n' "root:x:0:" "nogroup:x:65534:" >group

cat >sshd_config <<END
ListenAddress 127.0.0.1
HostKey $host/host_key
AuthorizedKeysFile $host/authorized_keys
PidFile $host/pid
StrictModes no
PasswordAuthentication no
MaxStartups 64
Subsystem sftp internal-sftp
SetEnv "PATH=$PATH"
END
# Since OpenSSH 9.8, sshd is several programs.
for part in Session Auth; do
    program=$(dirname "$sshd")/../lib/openssh/sshd-${part,}
    [[ ! -x $program ]] || echo "Sshd${part}Path $program" >>sshd_config
done

cat >ssh_config <<END
HostName 127.0.0.1
HostKeyAlias far
IdentityFile $host/user_key
IdentitiesOnly yes
UserKnownHostsFile $host/known_hosts
BatchMode yes
KexAlgorithms curve25519-sha256
Ciphers aes128-gcm@openssh.com
END
printf '#!/bin/sh\nexec nsenter --net=/proc/%s/ns/net ssh -F %q "$@"\n' $$ "$host/ssh_config" >rsh
chmod +x rsh

mkdir -p /run/sshd
# On a busy machine, probes for lost segments would send data twice that was only late.
setup='ip link set lo up && echo 0 >/proc/sys/net/ipv4/tcp_early_retrans'
[[ -z ${2:-} ]] || setup+=" && tc qdisc add dev lo root tbf rate $2 burst 256kb limit 64mb"
# nss_wrapper gives sshd the two accounts above in place of the machine's.
exec unshare --net sh -c "$setup"' && exec "$@"' sh \
    env LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_PASSWD="$host/passwd" NSS_WRAPPER_GROUP="$host/group" \
    "$sshd" -D -E "$host/log" -f "$host/sshd_config"
