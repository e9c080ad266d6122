#!/bin/busybox sh
# shellcheck shell=dash
# Process 1 of every test guest: runs each line from the second serial port as a command.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mkdir -p /dev/shm /tmp /data
for folder in /dev/shm /tmp /data; do
    mount -t tmpfs -o size=100% tmpfs "$folder"
done
while read -r module; do
    insmod "/modules/$module" || echo "cannot load $module"
done </modules/order
ip link set lo up

exec 3<>/dev/ttyS1
stty raw -echo <&3
echo "guest ready"
while read -r command <&3; do
    sh -c "$(echo "$command" | base64 -d)" </dev/null >&3 2>&1 3>&-
    printf '\036%d\n' $? >&3
done
