#include "consolidation/fleet.h"

#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "harness/rounds.h"
#include "peers/kernel.h"
#include "peers/peers.h"

#define KSM "/sys/kernel/mm/ksm" /* peer_ksm_start() has arranged to restore its settings */
#define KSM_FAST_BATCH "4000"
#define KSM_DEFAULT_BATCH "100"
#define CGROUP_ALLOWANCE MIB(2) /* for sockets and the kernel's other objects */

static void signal_guests(const struct fleet *fleet, int number)
{
    for (size_t i = 0; i < fleet->count; i++)
        kill(fleet->guests[i].child->pid, number);
}

void fleet_resume(const struct fleet *fleet, bool catching_up)
{
    if (fleet->swap) {
        /* Reclaim goes by statistics that can be seconds old unless someone reads them. */
        setting_read(fleet->swap->cgroup, "memory.stat", "");
        setting_must_write(KSM, "pages_to_scan", catching_up ? KSM_FAST_BATCH : KSM_DEFAULT_BATCH);
        setting_must_write(KSM, "run", "1");
    }
    signal_guests(fleet, SIGCONT);
}

void fleet_pause(const struct fleet *fleet)
{
    signal_guests(fleet, SIGSTOP);
    if (fleet->swap)
        setting_must_write(KSM, "run", "0");
}

/* CBPS has nowhere to page to. Its host gets ample memory, and what it then uses is judged. */
static void open_fleet(struct fleet *fleet)
{
    const struct configuration *configuration = fleet->configuration;
    uint64_t ample = fleet->recipe->ample_bytes;
    if (configuration->by_kernel) {
        fleet->swap = peer_swap_start(PEER_SWAP_RAM, ample, ample);
        peer_ksm_start();
    } else if (configuration->shares || configuration->pages) {
        char *options =
            must_format("--capacity %" PRIu64 " %s", ample, fleet->recipe->host_options);
        fleet->host = daemon_start_host(ample, NULL, options);
        free(options);
    }
}

static void set_host_local(const struct daemon *host, uint64_t bytes)
{
    struct args args = {0};
    args_add_memblade(&args);
    args_add_words(&args, "set --local %" PRIu64 " --host", bytes);
    args_add(&args, "%s", host->address);
    child_run(&args);
}

static void set_cgroup_local(const char *cgroup, uint64_t bytes)
{
    char *limit = must_format("%" PRIu64, bytes);
    if (setting_write(cgroup, "memory.max", limit) != 0)
        setting_must_write(cgroup, "memory.limit_in_bytes", limit);
    free(limit);
}

static void add_guest(struct fleet *fleet)
{
    struct guest_setting setting = {
        .host = fleet->host,
        .run_options = fleet->configuration->shares ? "--share consolidation" : "--no-share",
        .child = {.cgroup = fleet->swap ? fleet->swap->cgroup : NULL, .mergeable = fleet->swap},
    };
    size_t index = fleet->count++;
    char *name = must_format("guest %zu of %s", fleet->count, fleet->configuration->name);
    fleet->guests[index] = guest_start(&fleet->recipe->guest, &setting, (uint32_t)index + 1, name);
    fleet->clients[index] = fleet->guests[index].client;
    free(name);
}

void fleet_grow(struct fleet *fleet, size_t count, uint64_t local_bytes, struct guest_memory each)
{
    size_t before = fleet->count;
    if (before == 0)
        open_fleet(fleet);
    fleet_resume(fleet, true);
    /* A cgroup is also charged for what memblade leaves out of its budget. */
    if (fleet->swap)
        set_cgroup_local(fleet->swap->cgroup, local_bytes + count * each.other + CGROUP_ALLOWANCE);
    else if (fleet->configuration->pages)
        set_host_local(fleet->host, local_bytes);
    while (fleet->count < count)
        add_guest(fleet);
    for (size_t i = before; i < count; i++)
        client_await_ready(fleet->clients[i]);
    fleet_pause(fleet);
}

struct guest_memory fleet_mean_memory(const struct fleet *fleet)
{
    struct guest_memory mean = {0};
    for (size_t i = 0; i < fleet->count; i++) {
        struct guest_memory memory = guest_memory(&fleet->guests[i]);
        mean.pageable += memory.pageable / fleet->count;
        mean.other += memory.other / fleet->count;
    }
    return mean;
}

struct fleet_stats fleet_stats(const struct fleet *fleet)
{
    json_t *stat = fleet->host ? daemon_stat(fleet->host) : NULL;
    struct fleet_stats stats = {
        .local_bytes = stat_of(stat, "local_bytes"),
        .remote_bytes = stat_of(stat, "remote_bytes"),
        .shared_saved_bytes = stat_of(stat, "shared_saved_bytes"),
        .zero_saved_bytes = stat_of(stat, "zero_saved_bytes"),
        .remote_reads = stat_of(stat, "remote_reads"),
        .remote_writes = stat_of(stat, "remote_writes"),
    };
    json_decref(stat);
    if (fleet->swap) {
        stats.local_bytes = (double)peer_swap_local_bytes(fleet->swap);
        stats.shared_saved_bytes = (double)peer_ksm_saved_bytes();
        stats.remote_reads = (double)peer_swap_reads(fleet->swap);
        stats.remote_writes = (double)peer_swap_writes(fleet->swap);
    } else if (!fleet->host) {
        stats.local_bytes = (double)(fleet_mean_memory(fleet).pageable * fleet->count);
    }
    return stats;
}

void fleet_close(struct fleet *fleet)
{
    if (fleet->count == 0)
        return;
    log_info("%s: checking the databases", fleet->configuration->name);
    /* Under a tight limit, these scans can trigger the OOM killer with swap to spare. */
    if (fleet->swap)
        set_cgroup_local(fleet->swap->cgroup, fleet->recipe->ample_bytes);
    fleet_resume(fleet, false);
    clients_check(fleet->clients, fleet->count, !fleet->recipe->guest.vm_image);
    for (; fleet->count > 0; fleet->count--)
        guest_stop(&fleet->guests[fleet->count - 1]);
    daemon_stop(fleet->host);
    if (fleet->swap) {
        peer_ksm_stop();
        peer_swap_stop(fleet->swap);
    }
    fleet->host = NULL;
    fleet->swap = NULL;
}
