#!/busybox sh
# The VM's first process. Its root is the host's, or the folder ROOT of that, read-only under a writable layer on a disk of its own.
set -e
/busybox mkdir -p /bin /dev /proc /host /layer /new
/busybox --install -s /bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
for module in /early/*.ko; do insmod "$module" 2>/dev/null || true; done
# shellcheck source=/dev/null
. /settings
insmod /drives.ko "disks=$DISKS"

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t devtmpfs dev "/host$ROOT/dev"
chroot "/host$ROOT" /sbin/mkfs.ext4 -q -m0 -N 65536 -Elazy_journal_init=1 /dev/vda
chroot "/host$ROOT" /sbin/mkfs.ext4 -q -m0 -N 65536 -O^has_journal /dev/vdc
umount "/host$ROOT/dev"
quietly=noatime,noinit_itable
[ "${VERSION%%.*}" = 5 ] || quietly=$quietly,no_prefetch_block_bitmaps
mount -t ext4 -o $quietly /dev/vdc /layer
mkdir /layer/upper /layer/work
mount -t overlay -o "lowerdir=/host$ROOT",upperdir=/layer/upper,workdir=/layer/work,redirect_dir=on root /new

mkdir -p /new/.reserv-vm /new/lib/modules /new/srv/media /new/dev /new/run
cp /agent.sh /settings /new/.reserv-vm/
if [ -n "$ROOT" ]; then
    mkdir -p /new/host "/new$PROGRAMS"
    mount -o bind /host /new/host
    KERNEL=/host$KERNEL
fi
mount -t tmpfs modules /new/lib/modules
ln -s "$KERNEL/lib/modules/$VERSION" /new/lib/modules/
mount -t ext4 -o $quietly /dev/vda /new/srv/media
chmod 1777 /new/srv/media
mount -t tmpfs -o mode=755 run /new/run
mount --move /dev /new/dev
# Unprivileged users must reach the built programs, wherever the checkout is.
folder=$PROGRAMS
while [ "$folder" != / ]; do
    chmod o+x "/new$folder"
    folder=$(dirname "$folder")
done
hostname reserv-vm
ip link set lo up

if [ "$INIT" = systemd ]; then
    # None of the host's own services, mounts or container markers. Each unit left out also spares an
    # emulated CPU some of the seconds that a daemon-reload takes.
    rm -f /new/.dockerenv /new/usr/sbin/policy-rc.d
    for folder in etc/systemd/system lib/systemd/system lib/systemd/system-generators; do
        mount -t tmpfs -o mode=755 units "/new/$folder"
    done
    cd "/host$ROOT/usr/lib/systemd/system"
    cp basic.target sysinit.target multi-user.target sockets.target shutdown.target dbus.service dbus.socket \
        systemd-journald.service systemd-journald.socket systemd-logind.service user.slice /agent.service \
        /new/lib/systemd/system/
    cp polkit.service /new/lib/systemd/system/ || true
    mkdir /new/etc/systemd/system/multi-user.target.wants
    ln -s /lib/systemd/system/agent.service /new/etc/systemd/system/multi-user.target.wants/
    echo 0123456789abcdef0123456789abcdef >/new/etc/machine-id
    exec switch_root /new /lib/systemd/systemd --unit=multi-user.target
fi

mkdir -p /new/dev/pts /new/dev/shm
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
if [ "$CGROUP_V1" = true ]; then
    mount -t tmpfs cgroups /new/sys/fs/cgroup
    cd /new/sys/fs/cgroup
    mkdir unified cpu blkio
    mount -t cgroup -o cpu,cpuacct cpu cpu
    mount -t cgroup -o blkio blkio blkio
    mount -t cgroup2 cgroup2 unified
else
    mount -t cgroup2 cgroup2 /new/sys/fs/cgroup
fi
mount -t devpts devpts /new/dev/pts
mount -t tmpfs shm /new/dev/shm
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
exec switch_root /new /bin/sh /.reserv-vm/agent.sh
