# reserv in a container. MEDIA is the host's folder that holds the library, and a pool's branches too.
#   MEDIA=/mnt docker compose up -d
#   docker exec reserv reserv protect /mnt/tank/films
services:
  reserv:
    image: reserv:latest
    container_name: reserv
    restart: unless-stopped
    pid: host                 # to see viewers in other containers and on the host
    network_mode: host        # to manage links, and to serve the status page
    cap_drop: [ALL]
    cap_add:
      - SYS_ADMIN             # /reserv, fanotify, the probe, and reading first
      - SYS_PTRACE            # which files a process holds
      - DAC_READ_SEARCH
      - DAC_OVERRIDE
      - FOWNER                # measuring without a new access time
      - SETUID                # films are parsed as nobody
      - SETGID
      - KILL
      - SYS_NICE              # answering on a loaded machine
      - IPC_LOCK
      - NET_ADMIN             # qdiscs and nftables
      - SYS_CHROOT            # running the host's zpool
      - SYSLOG                # seeing disks' errors
    security_opt:
      - apparmor:unconfined   # Docker's profile forbids mounts, and looking at the host's processes
      - no-new-privileges:true
    device_cgroup_rules:
      - b *:* r               # measuring disks, which are never written
      - c 10:229 rw           # /dev/fuse
      - c 10:249 rw           # /dev/zfs
      - c 1:11 r              # /dev/kmsg
    volumes:
      - state:/var/lib/reserv
      - /run/reserv:/run/reserv       # the record of each change to the kernel, for the next container after a crash
      - /dev:/dev
      - /sys:/sys
      - /sys/fs/cgroup:/sys/fs/cgroup
      - ${MEDIA:-/mnt}:${MEDIA:-/mnt}:ro,rslave
volumes:
  state:
