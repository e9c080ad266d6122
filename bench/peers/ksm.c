#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "harness/child.h"
#include "harness/process.h"
#include "harness/undo.h"
#include "peers/kernel.h"
#include "peers/peers.h"

#define KSM "/sys/kernel/mm/ksm"
#define KTHREADD_PID 2

static const struct {
    const char *name, *value;
} tuning[] = {{"pages_to_scan", "4000"}, {"sleep_millisecs", "20"}, {"run", "1"}};

static unsigned changes[COUNT_OF(tuning)];
static uint64_t saved_before;

static void restore(const char *name, const char *value)
{
    if (setting_write(KSM, name, value))
        log_warning("cannot set " KSM "/%s back to %s", name, value);
}

static uint64_t saved_bytes(void)
{
    return setting_read(KSM, "pages_sharing", "") * PAGE_BYTES;
}

void peer_ksm_start(void)
{
    peer_require(PEER_KSM);
    saved_before = saved_bytes();
    for (size_t i = 0; i < COUNT_OF(tuning); i++) {
        char *old = must_format("%lu", setting_read(KSM, tuning[i].name, ""));
        changes[i] = undo_push(restore, tuning[i].name, old);
        setting_must_write(KSM, tuning[i].name, tuning[i].value);
        free(old);
    }
}

static pid_t find_ksmd(void)
{
    static pid_t kernel_threads[8192];
    size_t count = process_tree(KTHREADD_PID, kernel_threads, COUNT_OF(kernel_threads));
    for (size_t i = 0; i < count; i++) {
        char path[64], name[32] = "";
        snprintf(path, sizeof(path), "/proc/%d/comm", kernel_threads[i]);
        file_read_text(path, name, sizeof(name));
        if (strcmp(name, "ksmd\n") == 0)
            return kernel_threads[i];
    }
    log_fatal("cannot see ksmd to measure its CPU time; run outside a container");
}

uint64_t peer_ksm_cpu_ns(void)
{
    static pid_t ksmd;
    if (!ksmd)
        ksmd = find_ksmd();
    return process_tree_cpu_ns(ksmd);
}

uint64_t peer_ksm_saved_bytes(void)
{
    return excess_u64(saved_bytes(), saved_before);
}

void peer_ksm_stop(void)
{
    /* Only a running ksmd forgets processes that have gone; the next run should not pay for it. */
    uint64_t deadline = now_ns() + SECONDS(3);
    while (peer_ksm_saved_bytes() > 0 && now_ns() < deadline)
        sleep_ns(MILLISECONDS(20));
    for (size_t i = COUNT_OF(changes); i > 0; i--) {
        undo_now(changes[i - 1]);
        changes[i - 1] = 0;
    }
}
