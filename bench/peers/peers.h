/* The kernel's own ways to do memblade's job. They change the whole machine, so they need root and
 * --peers. Each change goes through harness/undo.h. Failures are fatal. */
#pragma once

#include "base/util.h"

enum peer {
    PEER_SWAP_RAM, /* swap to a loop device on a file in RAM */
    PEER_SWAP_NBD, /* swap to nbdkit, over TCP on loopback */
    PEER_KSM,
};

/* Exits, with the cause and the fix, if this peer cannot run here. Call it before measuring. */
void peer_require(enum peer peer);

/* Swap, and a child of our memory cgroup that holds `local_bytes` and the page tables for them. Put
 * workloads in it with child_options.cgroup, and stop them first. One may exist at a time. */
struct peer_swap {
    char *cgroup;
    /* The rest is private. */
    int loop_number;
    unsigned cgroup_change, server_cgroup_change, mount_change, swap_change;
    struct child *nbd_server, *nbd_client;
};

struct peer_swap *peer_swap_start(enum peer kind, uint64_t swap_bytes, uint64_t local_bytes);
/* Pages read from and written to the device so far. */
uint64_t peer_swap_reads(const struct peer_swap *swap);
uint64_t peer_swap_writes(const struct peer_swap *swap);
/* What the cgroup holds in local memory now. */
uint64_t peer_swap_local_bytes(const struct peer_swap *swap);
void peer_swap_stop(struct peer_swap *swap);

/* KSM at 4000 pages a batch. It merges children started with child_options.mergeable. */
void peer_ksm_start(void);
uint64_t peer_ksm_cpu_ns(void);
uint64_t peer_ksm_saved_bytes(void);
void peer_ksm_stop(void);
