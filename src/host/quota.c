#include "host/quota.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/units.h"
#include "host/guest.h"

#define MAX_CALLERS 256
#define DESCRIPTORS_PER_GUEST 3 /* its file, socket and userfaultfd */
#define DESCRIPTORS_PER_GROUP 3 /* its records, frames and arena */
#define MAPPINGS_PER_GUEST 8    /* with a group of its own */
#define HEADROOM_BYTES MIB(16)
#define HEADROOM_PER_HOLD 48 /* the indexes double, and cannot refuse to */
#define MAX_HOLDS_PER_RAM_PAGE 64

bool quota_spare_user(uid_t user)
{
    return user == 0 || user == geteuid();
}

const char *quota_note(struct host *host, const char *format, ...)
{
    static uint64_t logged_ns;
    struct quota *quota = &host->upkeep.quota;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(quota->reached, sizeof(quota->reached), format, arguments);
    va_end(arguments);
    quota->reached_ns = now_ns();
    if (log_is_due(&logged_ns))
        log_warning("%s", quota->reached);
    return quota->reached;
}

const char *quota_note_state(struct host *host, int cause)
{
    const char *fix = cause == EFBIG    ? "; raise its `ulimit -f`"
                      : cause == ENOMEM ? "; raise its `ulimit -v`"
                      : cause == EMFILE ? "; raise its `ulimit -n`"
                      : cause == ENOSPC ? "; make that file system larger"
                                        : "";
    const char *refusal = quota_note(host, "the host cannot keep its state in %s: %s%s",
                                     host->state.path, strerror(cause), fix);
    errno = cause;
    return refusal;
}

static uint64_t most_descriptors(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_NOFILE, &limit) == 0 ? min_u64(limit.rlim_cur, INT32_MAX) : 1024;
}

size_t quota_most_callers(void)
{
    return min_u64(MAX_CALLERS, max_u64(most_descriptors() / 16, 4));
}

const char *quota_check_memory(struct host *host, uint64_t bytes)
{
    bytes += HEADROOM_BYTES;
    const struct group *group;
    TAILQ_FOREACH (group, &host->groups, link)
        bytes += (uint64_t)group->reverse_map.room * HEADROOM_PER_HOLD;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) /* it has yet to bring one */
        bytes += guest->channel ? 0 : sizeof(struct channel);
    void *trial = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (trial == MAP_FAILED)
        return quota_note(host, "the host is out of address space, so it takes no more guests or "
                                "pages; raise its `ulimit -v` and `ulimit -d`");
    munmap(trial, bytes);
    return NULL;
}

const char *quota_check_holds(struct host *host, uid_t user, uint64_t holds)
{
    uint64_t most = MAX_HOLDS_PER_RAM_PAGE * (uint64_t)sysconf(_SC_PHYS_PAGES);
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        holds += guest->header->uid == user ? guest->hold_capacity : 0;
    if (holds <= most || quota_spare_user(user))
        return NULL;
    return quota_note(host,
                      "the guests of user %u have %s of remote and shared pages, the most for "
                      "one user; end some",
                      user, format_size(most * PAGE_BYTES).text);
}

struct usage {
    uint64_t guests;
    uint64_t descriptors;
};

/* With one more guest, in a new group. */
static struct usage usage_of(const struct host *host, uid_t user, bool of_everyone)
{
    static uint64_t round;
    struct usage usage = {1, DESCRIPTORS_PER_GUEST + DESCRIPTORS_PER_GROUP};
    round++;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        if (!of_everyone && guest->header->uid != user)
            continue;
        usage.guests++;
        usage.descriptors += DESCRIPTORS_PER_GUEST;
        usage.descriptors += guest->group->counted_in == round ? 0 : DESCRIPTORS_PER_GROUP;
        guest->group->counted_in = round;
    }
    return usage;
}

/* What is left for guests beside callers, blades and descriptors on their way to be closed. */
static struct usage room_for_guests(void)
{
    uint64_t descriptors = most_descriptors();
    uint64_t mappings = file_read_number("/proc/sys/vm/max_map_count", "");
    return (struct usage){mappings ? excess_u64(mappings, 1024) / MAPPINGS_PER_GUEST : UINT32_MAX,
                          excess_u64(descriptors, 32 + min_u64(descriptors / 4, 1024))};
}

const char *quota_check_guest(struct host *host, uid_t user, uint64_t holds)
{
    struct usage room = room_for_guests();
    struct usage all = usage_of(host, user, true), own = usage_of(host, user, false);
    if (all.descriptors > room.descriptors)
        return quota_note(host,
                          "the host has descriptors for only %zu guests; raise its `ulimit -n`",
                          host->guest_count);
    if (all.guests > room.guests)
        return quota_note(host, "the host has mappings for only %zu guests; raise vm.max_map_count",
                          host->guest_count);
    if (!quota_spare_user(user) &&
        (own.guests > min_u64(MAX_GUESTS_PER_USER, room.guests / 4 * 3) ||
         own.descriptors > room.descriptors / 4 * 3))
        return quota_note(host,
                          "user %u has %llu guests, the most for one user on this host; end some",
                          user, (unsigned long long)own.guests - 1);
    const char *refusal = quota_check_holds(host, user, holds);
    return refusal ? refusal
                   : quota_check_memory(host, sizeof(struct channel) + holds * HEADROOM_PER_HOLD);
}
