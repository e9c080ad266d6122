#include "host/pagers.h"

#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/priority.h"
#include "host/connection.h"

#define IDLE_TICK_NS MILLISECONDS(500)
#define STAY_WATCHED_NS SECONDS(4) /* after its last fault */
#define MAX_WATCHED 64
#define MAX_SEARCHES 4 /* in one tick */
#define MAX_THREADS_SEARCHED 512
#define RAISE_BELOW_PERCENT 20
#define LOWER_ABOVE_PERCENT 30
#define MAX_DEBT_NS MILLISECONDS(50)

static const char *const thread_names[PAGER_THREADS] = {"memblade-pager\n", "memblade-mover\n"};

static bool read_thread_file(const struct guest *guest, pid_t thread, const char *name, char *text,
                             size_t room)
{
    char path[96];
    snprintf(path, sizeof(path), "/proc/%lld/task/%d/%s", (long long)guest->header->pid, thread,
             name);
    return file_read_text(path, text, room) > 0;
}

/* The kernel would kill it for running too long at real-time priority. */
static bool has_real_time_limit(const struct guest *guest, pid_t thread)
{
    char text[2048];
    const char *line = read_thread_file(guest, thread, "limits", text, sizeof(text))
                           ? strstr(text, "Max realtime timeout")
                           : NULL;
    return !line || strpbrk(line, "0123456789");
}

static bool find_threads(struct guest *guest)
{
    char text[64];
    pid_t *threads = guest->header->pager_threads;
    snprintf(text, sizeof(text), "/proc/%lld/task", (long long)guest->header->pid);
    DIR *tasks = opendir(text);
    const struct dirent *entry;
    for (int seen = 0; tasks && seen < MAX_THREADS_SEARCHED && (entry = readdir(tasks)); seen++) {
        pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
        if (thread <= 0 || !read_thread_file(guest, thread, "comm", text, sizeof(text)))
            continue;
        for (size_t i = 0; i < PAGER_THREADS; i++)
            if (!threads[i] && strcmp(text, thread_names[i]) == 0)
                threads[i] = thread;
    }
    if (tasks)
        closedir(tasks);
    return threads[0] && !has_real_time_limit(guest, threads[0]);
}

static bool read_cpu_ns(const struct guest *guest, uint64_t *cpu_ns)
{
    char text[64];
    *cpu_ns = 0;
    for (size_t i = 0; i < PAGER_THREADS; i++) {
        pid_t thread = guest->header->pager_threads[i];
        if (thread && !read_thread_file(guest, thread, "schedstat", text, sizeof(text)))
            return false;
        *cpu_ns += thread ? strtoull(text, NULL, 10) : 0;
    }
    return *cpu_ns > 0; /* or the kernel does not count */
}

static void tell_guest(struct guest *guest, bool is_raised)
{
    guest->pager.stage = is_raised ? PAGER_RAISED : PAGER_FOUND;
    if (!guest->channel)
        return;
    if (is_raised)
        guest->channel->terms.features |= HOST_RAISED_PRIORITY;
    else
        guest->channel->terms.features &= ~(uint32_t)HOST_RAISED_PRIORITY;
    connection_ring(guest);
}

static void lower(struct guest *guest)
{
    char name[32];
    for (size_t i = 0; i < PAGER_THREADS; i++) {
        pid_t thread = guest->header->pager_threads[i];
        /* A thread that calls exec takes its priority to the process's own id. */
        if (thread && !read_thread_file(guest, thread, "comm", name, sizeof(name)))
            thread = (pid_t)guest->header->pid;
        if (thread > 0)
            priority_lower(thread, PRIORITY_PAGER);
    }
    tell_guest(guest, false);
}

static void raise_threads(struct guest *guest)
{
    const pid_t *threads = guest->header->pager_threads;
    if (!priority_raise(threads[0], PRIORITY_PAGER)) {
        guest->pager.stage = PAGER_LEFT_ALONE;
        return;
    }
    if (threads[1])
        priority_raise(threads[1], PRIORITY_PAGER);
    tell_guest(guest, true);
}

/* Returns the percentage of a core that it has used since the last look, or all if unknown. */
static uint64_t look_at(struct guest *guest, uint64_t now)
{
    struct pager_watch *watch = &guest->pager;
    uint64_t span_ns = max_u64(now - watch->looked_ns, 1), cpu_ns;
    bool is_known = read_cpu_ns(guest, &cpu_ns) && watch->cpu_ns > 0;
    uint64_t used_ns = is_known ? excess_u64(cpu_ns, watch->cpu_ns) : span_ns;
    if (watch->stage == PAGER_RAISED)
        guest->host->upkeep.pagers.debt_ns += used_ns;
    watch->looked_ns = now;
    watch->cpu_ns = cpu_ns;
    return is_known ? used_ns * 100 / span_ns : 100;
}

void pagers_forget(struct guest *guest)
{
    if (guest->pager.stage == PAGER_RAISED)
        look_at(guest, now_ns());
    if (guest->pager.stage == PAGER_RAISED || !guest->channel)
        lower(guest);
    memset(guest->header->pager_threads, 0, sizeof(guest->header->pager_threads));
    guest->pager = (struct pager_watch){0};
}

static bool is_paging(struct guest *guest, uint64_t now)
{
    uint64_t faults = guest_stat(guest, STAT_FAULTS);
    if (faults != guest->pager.faults && guest->hold_count > 0)
        guest->pager.faulted_ns = now;
    guest->pager.faults = faults;
    return guest->socket.active && guest->pager.faulted_ns &&
           now - guest->pager.faulted_ns < STAY_WATCHED_NS;
}

static void review(struct guest *guest, bool may_be_raised, uint64_t now)
{
    uint64_t percent = look_at(guest, now);
    bool is_raised = guest->pager.stage == PAGER_RAISED;
    if (is_raised && (!may_be_raised || percent > LOWER_ABOVE_PERCENT))
        lower(guest);
    else if (!is_raised && may_be_raised && percent < RAISE_BELOW_PERCENT)
        raise_threads(guest);
}

/* Returns whether any guest is being watched. */
static bool review_all(struct host *host, uint64_t now)
{
    size_t watched = 0, searches = 0;
    bool may_raise = host->upkeep.pagers.debt_ns < MAX_DEBT_NS && loop_is_raised(host->loop);
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        struct pager_watch *watch = &guest->pager;
        bool is_wanted = is_paging(guest, now) && watched < MAX_WATCHED;
        if (is_wanted && watch->stage == PAGER_UNKNOWN && searches++ < MAX_SEARCHES)
            watch->stage = find_threads(guest) ? PAGER_FOUND : PAGER_LEFT_ALONE;
        if (watch->stage != PAGER_RAISED && !(is_wanted && watch->stage == PAGER_FOUND))
            continue;
        watched++;
        review(guest, is_wanted && may_raise, now);
    }
    return watched > 0;
}

static void lower_all(void *context)
{
    struct host *host = context;
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (guest->pager.stage == PAGER_RAISED)
            review(guest, false, now_ns());
}

static void on_tick(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, upkeep.pagers.timer);
    struct pagers *pagers = &host->upkeep.pagers;
    uint64_t now = now_ns();
    uint64_t earned_ns = (now - pagers->looked_ns) / (sysconf(_SC_NPROCESSORS_ONLN) > 1 ? 2 : 4);
    pagers->looked_ns = now;
    bool is_any_watched = review_all(host, now);
    pagers->debt_ns = excess_u64(pagers->debt_ns, earned_ns);
    if (pagers->debt_ns >= MAX_DEBT_NS)
        lower_all(host);
    loop_start_timer(host->loop, timer, is_any_watched ? PRIORITY_WINDOW_NS : IDLE_TICK_NS);
}

void pagers_start(struct host *host)
{
    struct pagers *pagers = &host->upkeep.pagers;
    pagers->is_allowed = !host->options->no_priority &&
                         loop_raise_priority(host->loop, PRIORITY_HOST, lower_all, host);
    pagers->timer.expired = on_tick;
    if (pagers->is_allowed)
        loop_start_timer(host->loop, &pagers->timer, PRIORITY_WINDOW_NS);
}

void pagers_stop(struct host *host)
{
    loop_stop_timer(host->loop, &host->upkeep.pagers.timer);
}

const char *pagers_state(const struct host *host)
{
    return host->options->no_priority ? "off" : host->upkeep.pagers.is_allowed ? "on" : "denied";
}
