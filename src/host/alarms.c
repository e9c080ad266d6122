#include "host/alarms.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>

#include "base/clock.h"
#include "base/units.h"
#include "host/checkup.h"
#include "host/export.h"
#include "service/alarm.h"
#include "service/json_values.h"

#define LONG_WAIT_NS SECONDS(3)
#define LONG_ABSENCE_NS SECONDS(5)
#define REFUSAL_MEMORY_NS SECONDS(60)
#define FIRST_AGENT_VERSION "0.1.0" /* the only one that does not say */

static const char *const wait_names[WAIT_CAUSES] = {
    [WAIT_NONE] = "",         [WAIT_FOR_HOST] = "host",     [WAIT_FOR_PAGE] = "page",
    [WAIT_FOR_ROOM] = "room", [WAIT_FOR_MEMORY] = "memory", [WAIT_FOR_MAPPINGS] = "mappings",
};

static const char *const wait_advice[WAIT_CAUSES] = {
    [WAIT_FOR_HOST] = "this host to answer; see whether either is stopped",
    [WAIT_FOR_PAGE] = "a page from a blade; bring that blade back, or declare it lost",
    [WAIT_FOR_ROOM] = "room in the budget; raise it with `memblade set --local`",
    [WAIT_FOR_MEMORY] = "the kernel to find memory; free some, or raise its cgroup's limit",
    [WAIT_FOR_MAPPINGS] = "a free mapping; raise vm.max_map_count",
};

/* The guest can change the text at any time, and need not end it. */
static void put_guests_text(json_t *stats, const char *name, const char *text, size_t room,
                            const char *if_empty)
{
    char copy[sizeof(struct condition)] = "";
    memcpy(copy, text, room);
    json_object_set_new(stats, name, json_text(copy[0] ? copy : if_empty));
}

void alarms_describe_guest(const struct guest *guest, json_t *stats)
{
    static const struct condition unknown;
    const struct condition *condition = guest->channel ? &guest->channel->condition : &unknown;
    struct wait wait = checkup_wait(guest, now_ns());
    json_put_count(stats, "uid", guest->header->uid);
    json_object_set_new(stats, "connected", json_boolean(guest->socket.active));
    json_object_set_new(stats, "priority_raised", json_boolean(guest->pager.stage == PAGER_RAISED));
    json_put_count(stats, "holds", guest->hold_count);
    json_put_count(stats, "waiting_reads", wait.reads);
    json_put_count(stats, "waiting_ns", wait.length_ns);
    json_object_set_new(stats, "waiting_for", json_string(wait_names[wait.cause]));
    json_put_count(stats, "lost_pages", checkup_lost_pages(guest));
    json_put_count(stats, "unmanaged_bytes", checkup_unmanaged_bytes(guest));
    put_guests_text(stats, "unmanaged_reason", condition->unmanaged_reason,
                    sizeof(condition->unmanaged_reason), "");
    put_guests_text(stats, "agent_version", condition->version, sizeof(condition->version),
                    guest->channel ? FIRST_AGENT_VERSION : "");
    export_describe(guest, stats);
}

/* With a guest, the sentence goes on from its name. */
PRINTF_LIKE(4)
static void raise_alarm(json_t *stats, const char *kind, const struct guest *guest,
                        const char *format, ...)
{
    char text[768];
    int length = guest ? snprintf(text, sizeof(text), "guest %s (pid %lld) ", guest->header->name,
                                  (long long)guest->header->pid)
                       : 0;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text + length, sizeof(text) - (size_t)length, format, arguments);
    va_end(arguments);
    alarm_add(stats, kind, json_text(text));
}

static unsigned long long in_seconds(uint64_t ns)
{
    return ns / SECONDS(1);
}

static void describe_waits(const struct guest *guest, json_t *stats, uint64_t now)
{
    struct wait wait = checkup_wait(guest, now);
    if (wait.length_ns >= LONG_WAIT_NS)
        raise_alarm(stats, "guest_waiting", guest, "has waited %llu s for %s",
                    in_seconds(wait.length_ns), wait_advice[wait.cause]);
    uint64_t absent_ns = guest->socket.active ? 0 : excess_u64(now, guest->disconnected_ns);
    if (absent_ns >= LONG_ABSENCE_NS && !guest_is_export(guest))
        raise_alarm(stats, "guest_absent", guest,
                    "has not been connected for %llu s, so it can neither page nor shrink; it "
                    "is stopped, or cannot reach this host",
                    in_seconds(absent_ns));
}

static void describe_troubles(const struct guest *guest, json_t *stats)
{
    uint32_t troubles = guest->channel ? guest->channel->condition.troubles : 0;
    if (checkup_lost_pages(guest) > 0)
        raise_alarm(stats, "guest_lost_pages", guest,
                    "has touched %llu lost pages, and got memory errors; restart it",
                    (unsigned long long)checkup_lost_pages(guest));
    if (troubles & TROUBLE_NO_REFERENCE_CHECK)
        raise_alarm(stats, "guest_no_reference_check", guest,
                    "keeps its pages local, since it cannot tell whether the kernel still refers "
                    "to them; run `memblade doctor`");
    if (troubles & TROUBLE_NO_ADDRESS_SPACE)
        raise_alarm(stats, "guest_no_address_space", guest,
                    "has no address space for its tables, so further pages stay local; raise its "
                    "`ulimit -v`");
    if (guest->checkup.distrusted_until_ns)
        raise_alarm(stats, "guest_misreports", guest,
                    "has claimed more local memory than the kernel shows, so the kernel's figure "
                    "of %s counts instead",
                    format_size(guest->checkup.resident_bytes).text);
}

static bool has_guest_from_before(const struct host *host, uint64_t ns)
{
    const struct guest *oldest = TAILQ_FIRST(&host->guests);
    return oldest && oldest->created_ns < ns;
}

static void describe_host(const struct host *host, json_t *stats, uint64_t now)
{
    const struct quota *quota = &host->upkeep.quota;
    if (quota->reached_ns && now - quota->reached_ns < REFUSAL_MEMORY_NS)
        raise_alarm(stats, "host_at_limit", NULL, "%s", quota->reached);
    if (host->state.deleted_ns && has_guest_from_before(host, host->state.deleted_ns))
        raise_alarm(stats, "state_deleted", NULL,
                    "the state folder %s was deleted under running guests; if a logout did that, "
                    "run `loginctl enable-linger`",
                    host->state.path);
    struct statvfs space;
    if (fstatvfs(host->state.folder, &space) == 0)
        json_put_count(stats, "state_room_bytes", space.f_bavail * space.f_frsize);
}

void alarms_describe(struct host *host, json_t *stats)
{
    uint64_t now = now_ns(), unmanaged_bytes = 0;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        describe_waits(guest, stats, now);
        describe_troubles(guest, stats);
        unmanaged_bytes += checkup_unmanaged_bytes(guest);
    }
    json_put_count(stats, "unmanaged_bytes", unmanaged_bytes);
    json_object_set_new(stats, "priority", json_string(pagers_state(host)));
    describe_host(host, stats, now);
    exports_add_alarms(host, stats);
    if (!json_object_get(stats, "alarm_counts"))
        json_object_set_new(stats, "alarm_counts", json_object());
}
