#!/bin/sh
# Process 1 of new namespaces: boots a disposable copy of the Debian root $1. Its only network is its own loopback.
set -eu
[ $$ = 1 ] || { echo "machine.py runs this, in namespaces of its own." >&2; exit 1; }

mount --make-rprivate /
mkdir "$2/upper" "$2/work" "$2/root"
mount -t overlay -o "lowerdir=$1,upperdir=$2/upper,workdir=$2/work" overlay "$2/root"
cd "$2/root"
echo '127.0.0.1 localhost' > etc/hosts  # Debian's installer writes this, and debootstrap does not.
mount -t proc proc proc
mount -o bind,ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
mkdir dev/pts old
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
pivot_root . old
umount --lazy /old
mount --make-rshared /  # As on a real machine, so that a drive which is mounted later reaches the units.

exec setpriv --bounding-set=-sys_time,-sys_module,-sys_boot,-mknod,-sys_rawio,-audit_control,-audit_read \
    env -i container=rehearsal /lib/systemd/systemd --unit=multi-user.target
