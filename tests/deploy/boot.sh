#!/bin/sh
# Process 1 of new namespaces: makes the system's folders disposable, and becomes a systemd that knows no unit
# but its journal. Only /tmp, the checkout and the network are shared with the real machine.
set -eu
[ $$ = 1 ] || { echo "machine.py runs this, in namespaces of its own." >&2; exit 1; }

mount -t tmpfs -o mode=755 tmpfs /run
for folder in /etc /opt /usr /var; do
    layer=/run/layers$folder
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" overlay "$folder"
done
mount -t tmpfs -o mode=755 tmpfs /etc/systemd/system
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -o bind,ro /proc/sys /proc/sys
mount -o remount,bind,ro /sys

mkdir /run/dev /run/units
mount -t tmpfs -o mode=755 tmpfs /run/dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty /run/dev
mkdir /run/dev/pts
mount -t devpts -o newinstance,ptmxmode=666 devpts /run/dev/pts
ln -s pts/ptmx /run/dev/ptmx
mount --move /run/dev /dev

cd /run/units
for target in sysinit basic; do printf '[Unit]\nDefaultDependencies=no\n' > $target.target; done
printf '[Unit]\nWants=systemd-journald.service\n' > multi-user.target
cp /lib/systemd/system/systemd-journald.socket .
cat > systemd-journald.service <<UNIT
[Unit]
Requires=systemd-journald.socket
[Service]
ExecStart=/lib/systemd/systemd-journald
StandardOutput=null
UNIT
cd /

exec setpriv --bounding-set=-sys_time,-sys_module,-sys_boot,-net_admin,-audit_control,-audit_read \
    env -i container=rehearsal SYSTEMD_UNIT_PATH=/etc/systemd/system:/run/units \
    SYSTEMD_GENERATOR_PATH=/run/none /lib/systemd/systemd --unit=multi-user.target
