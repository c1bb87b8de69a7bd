# Runs a one-node Slurm out of the current folder until standard input closes. Takes two free ports.
# Its parts talk over loopback, and obey only holders of a key that is made here.
set -eu
PATH=$PATH:/usr/sbin
trap 'kill $daemons; wait' EXIT
daemons=

mkdir state spool
cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$1
SlurmdPort=$2
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$PWD/munge.socket
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=games Nodes=node Default=YES
END
export SLURM_CONF=$PWD/slurm.conf

(umask 077 && head -c 128 /dev/urandom >munge.key)
munged --foreground --force --socket="$PWD/munge.socket" --key-file="$PWD/munge.key" \
  --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" >>log 2>&1 &
daemons=$!
timeout 30 sh -c 'until [ -S munge.socket ]; do sleep 0.1; done'
slurmctld -D >>log 2>&1 &
daemons="$daemons $!"
slurmd -D -N node >>log 2>&1 &
daemons="$daemons $!"
timeout 60 sh -c 'until [ "$(sinfo --noheader --format=%t 2>>log)" = idle ]; do sleep 0.2; done'

echo ready
cat >/dev/null
