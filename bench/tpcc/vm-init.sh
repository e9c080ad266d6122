#!/bin/busybox sh
# shellcheck shell=dash
# Process 1 of a database VM: serves the database on its disk to the clients on its virtio port.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs devtmpfs /dev
while read -r module; do
    insmod "/modules/$module"
done </modules/order
until [ -b /dev/vda ] && ls /dev/vport*p1 >/dev/null 2>&1; do
    sleep 0.1
done
exec memblade-tpcc serve /dev/vda /dev/vport*p1
