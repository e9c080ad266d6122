/* Opening, finding and forgetting exports. An export's file is a guest's, with a header of its own.
 *
 * A host from before exports would take a stopped one for a dead guest, and drop its pages. So
 * while there is an export, the state folder has a version that such a host refuses.
 */
#include "host/export.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "base/message.h"
#include "base/units.h"
#include "host/access.h"
#include "host/admission.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/export_greeting.h"
#include "host/quota.h"
#include "host/report.h"
#include "service/alarm.h"

#define MAX_EXPORTS 1024
/* The holds of exports take 8 bytes a block, used or not. This keeps them to a quarter of RAM. */
#define MAX_BLOCKS_PER_RAM_PAGE 128

_Static_assert(sizeof(struct guest_header) <= EXPORT_HEADER_OFFSET, "the headers overlap");

struct visit {
    struct host *host;
    struct caller *caller;
    const struct export_greeting *greeting;
    struct export_welcome welcome;
};

/* Always false, for the caller to return. */
PRINTF_LIKE(2) static bool refuse(struct visit *visit, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(visit->welcome.refusal, sizeof(visit->welcome.refusal), format, arguments);
    va_end(arguments);
    return false;
}

static bool is_running(const struct guest *guest)
{
    if (flock(guest->file, LOCK_EX | LOCK_NB) != 0)
        return true;
    flock(guest->file, LOCK_UN);
    return false;
}

static bool is_called(const struct guest *guest, const char *name)
{
    return guest_is_export(guest) && strcmp(guest->header->name, name) == 0;
}

static struct guest *find(const struct host *host, const char *name, uint32_t owner)
{
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        if (is_called(guest, name) && export_header_of(guest)->owner == owner)
            break;
    return guest;
}

static bool check_stopped(struct visit *visit, const struct guest *guest)
{
    visit->welcome.is_passing = is_running(guest); /* it may have just been killed */
    return !visit->welcome.is_passing ||
           refuse(visit,
                  "an export of this name is running as process %lld; stop it, or choose "
                  "another --name",
                  (long long)guest->header->pid);
}

static bool check_usable(struct visit *visit, const struct guest *guest)
{
    const struct export_header *header = export_header_of(guest);
    if (header->version != EXPORT_HEADER_VERSION)
        return refuse(visit, "a newer memblade made this export; upgrade the host");
    if (header->is_damaged)
        return refuse(visit, "this export's files in the state folder are damaged; free it with "
                             "--forget, and start it afresh");
    return true;
}

static bool check_room(struct visit *visit, const struct guest *except)
{
    uint64_t count = 1, blocks = visit->greeting->size_bytes / PAGE_BYTES;
    uint64_t most_blocks = MAX_BLOCKS_PER_RAM_PAGE * (uint64_t)sysconf(_SC_PHYS_PAGES);
    const struct guest *guest;
    TAILQ_FOREACH (guest, &visit->host->guests, link) {
        count += guest != except && guest_is_export(guest);
        blocks += guest != except ? export_header_of(guest)->blocks : 0;
    }
    return (count <= MAX_EXPORTS && blocks <= most_blocks) ||
           refuse(visit,
                  "this host takes %d exports, of %s in all; lower --size, or free another "
                  "with --forget",
                  MAX_EXPORTS, format_size(most_blocks * PAGE_BYTES).text);
}

static bool check_quota(struct visit *visit, const struct guest *guest)
{
    uid_t user = visit->caller->credentials.uid;
    uint64_t holds =
        excess_u64(visit->greeting->size_bytes / PAGE_BYTES, guest ? guest->hold_capacity : 0);
    const char *refusal = !guest  ? quota_check_guest(visit->host, user, holds)
                          : holds ? quota_check_holds(visit->host, user, holds)
                                  : NULL;
    return !refusal || refuse(visit, "%s", refusal);
}

static bool refuse_for_state(struct visit *visit)
{
    return refuse(visit, "%s", quota_note_state(visit->host, errno));
}

static uint64_t blocks_up_to_last_stored(const struct guest *guest)
{
    uint64_t hold = guest->hold_count ? export_header_of(guest)->blocks : 0;
    while (hold > 0 && !guest_record(guest, (uint32_t)hold))
        hold--;
    return hold;
}

static bool set_size(struct visit *visit, struct guest *guest)
{
    uint64_t blocks = visit->greeting->size_bytes / PAGE_BYTES;
    uint64_t needed = blocks_up_to_last_stored(guest);
    if (blocks < needed)
        return refuse(visit,
                      "that --size would cut off stored blocks; give at least %lluK, or free "
                      "the export with --forget",
                      (unsigned long long)(needed * PAGE_BYTES / KIB(1)));
    if (!guest_reserve_holds(guest, (uint32_t)blocks + 1))
        return refuse_for_state(visit);
    export_header_of(guest)->blocks = blocks;
    return true;
}

static struct guest *create(struct visit *visit, enum access access)
{
    uint32_t owner = visit->caller->credentials.uid;
    struct guest_header header = {.uid = owner, .terms = {.sharing = true, .host_uid = geteuid()}};
    memcpy(header.name, visit->greeting->name, NAME_ROOM);
    memcpy(header.terms.group, visit->greeting->group, GROUP_ROOM);
    header.terms.group_scope = access == ACCESS_ALLOWED ? 0 : owner;
    if (!header.terms.group[0])
        fill_random(&header.terms.group_scope, sizeof(header.terms.group_scope));
    header.group_id = admission_group_id(&header.terms);
    struct guest *guest =
        state_note_exports(&visit->host->state, true) ? guest_create(visit->host, &header) : NULL;
    if (!guest) {
        refuse_for_state(visit);
        exports_review(visit->host);
        return NULL;
    }
    export_header_of(guest)->owner = owner;
    atomic_signal_fence(memory_order_seq_cst);
    export_header_of(guest)->version = EXPORT_HEADER_VERSION;
    return guest;
}

static bool check_request(struct visit *visit, enum access access)
{
    const struct export_greeting *greeting = visit->greeting;
    if (!greeting->size_bytes || greeting->size_bytes > EXPORT_MAX_BYTES ||
        greeting->size_bytes % PAGE_BYTES)
        return refuse(visit, "--size must be a multiple of 4K, up to %s",
                      format_size(EXPORT_MAX_BYTES).text);
    if (greeting->group[0] && access == ACCESS_DENIED)
        return refuse(visit,
                      "user %u may not join the share group '%s'; add the user to the "
                      "host's --allow",
                      visit->caller->credentials.uid, greeting->group);
    return true;
}

static bool check_same_group(struct visit *visit, const struct guest *guest)
{
    const char *group = guest->header->terms.group;
    return strcmp(group, visit->greeting->group) == 0 ||
           refuse(visit,
                  "this export's data was stored with %s%s; start it so, or free it with "
                  "--forget",
                  group[0] ? "--share " : "no --share", group);
}

static struct guest *open_by_name(struct visit *visit)
{
    struct host *host = visit->host;
    enum access access =
        access_check(host->options, visit->greeting->group, visit->caller->watch.fd);
    struct guest *guest = find(host, visit->greeting->name, visit->caller->credentials.uid);
    if (!check_request(visit, access) || !check_room(visit, guest) || !check_quota(visit, guest))
        return NULL;
    if (guest && !(check_stopped(visit, guest) && check_usable(visit, guest) &&
                   check_same_group(visit, guest)))
        return NULL;
    guest = guest ? guest : create(visit, access);
    if (!guest || !set_size(visit, guest))
        return NULL; /* one that is empty goes with the next sweep */
    export_header_of(guest)->is_preparing = true;
    exports_protect(host);
    return guest;
}

static struct guest *find_by_identity(struct visit *visit)
{
    struct guest *guest = guest_find(visit->host, visit->greeting->identity);
    if (guest && guest_is_export(guest))
        return check_usable(visit, guest) ? guest : NULL;
    refuse(visit, "this host has no record of it; start the host with its old --state-dir");
    return NULL;
}

static bool send_welcome(struct visit *visit, const struct guest *guest)
{
    struct export_welcome *welcome = &visit->welcome;
    welcome->identity = (struct guest_identity){guest->id, guest->header->password};
    welcome->stored_blocks = guest->hold_count;
    export_describe_protection(guest, welcome);
    int fds[MESSAGE_MAX_FDS] = {
        guest_make_lease(guest),
        state_open_file(&visit->host->state, RECORDS_FILE, guest->group->id, O_RDONLY), -1, -1};
    bool sent =
        message_send(guest->socket.fd, welcome, sizeof(*welcome), fds, EXPORT_WELCOME_FDS) > 0;
    message_close_fds(fds);
    return sent;
}

static bool connect_export(struct visit *visit, struct guest *guest, int channel_fd)
{
    connection_end(guest);
    visit->welcome.is_passing = guest_is_putting(guest);
    if (visit->welcome.is_passing)
        return refuse(visit, "its earlier writes still wait for a blade; try again");
    struct channel *channel = connection_map_channel(channel_fd);
    if (!channel)
        return refuse(visit, "its channel is not a sealed memfd of the right size");
    /* Counters only grow, so a new process goes on from the last one's. */
    for (enum statistic which = 0; visit->greeting->kind == EXPORT_OPEN && which < STAT_COUNTERS;
         which++)
        stat_set(&channel->stats.values[which], guest_stat(guest, which));
    guest->header->pid = visit->caller->credentials.pid;
    connection_begin(guest, caller_release(visit->caller), channel);
    if (send_welcome(visit, guest))
        export_start_serving(guest);
    else
        connection_end(guest);
    return true;
}

static bool refuse_unknown_name(struct visit *visit)
{
    const struct guest *guest;
    TAILQ_FOREACH (guest, &visit->host->guests, link)
        if (is_called(guest, visit->greeting->name) && caller_is_operator(visit->caller))
            return refuse(visit, "the export of this name is another user's; add --user %u",
                          export_header_of(guest)->owner);
    return refuse(visit, "user %u has no export of this name; see `memblade stat`",
                  visit->greeting->owner);
}

static bool forget(struct visit *visit)
{
    const struct export_greeting *greeting = visit->greeting;
    if (greeting->owner != visit->caller->credentials.uid && !caller_is_operator(visit->caller))
        return refuse(visit, "only root and the host's own user may free another user's export");
    struct guest *guest = find(visit->host, greeting->name, greeting->owner);
    if (!guest)
        return refuse_unknown_name(visit);
    if (!check_stopped(visit, guest))
        return false;
    visit->welcome.stored_blocks = guest->hold_count;
    log_info("export %s is forgotten, with its %s", guest->header->name,
             format_size(guest->hold_count * PAGE_BYTES).text);
    guest_remove(guest);
    return true;
}

/* Returns whether the caller has become the export's connection. */
static bool receive(struct visit *visit, int channel_fd)
{
    uint32_t kind = visit->greeting->kind;
    if (kind != EXPORT_REJOIN && !visit->caller->is_trusted)
        return refuse(visit, "connect to the socket that the host's --listen names");
    balance_sweep(visit->host);
    if (kind == EXPORT_FORGET) {
        forget(visit);
        return false;
    }
    struct guest *guest = kind == EXPORT_OPEN ? open_by_name(visit) : find_by_identity(visit);
    return guest && connect_export(visit, guest, channel_fd);
}

void export_greet(struct caller *caller, struct export_greeting *greeting, size_t length,
                  int channel_fd)
{
    struct visit visit = {caller->host,
                          caller,
                          greeting,
                          {.magic = EXPORT_GREETING_MAGIC, .protocol = EXPORT_PROTOCOL}};
    greeting->name[NAME_ROOM - 1] = greeting->group[GROUP_ROOM - 1] = '\0';
    if (length != sizeof(*greeting) || greeting->protocol != EXPORT_PROTOCOL ||
        greeting->kind > EXPORT_FORGET)
        refuse(&visit, "the host speaks export protocol %d; use the memblade that came with it",
               EXPORT_PROTOCOL);
    else if (receive(&visit, channel_fd))
        return;
    visit.host->refused_peers += visit.welcome.refusal[0] && !visit.welcome.is_passing;
    message_send(caller->watch.fd, &visit.welcome, sizeof(visit.welcome), NULL, 0);
    caller_close(caller);
}

void exports_review(struct host *host)
{
    bool any = false;
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        any |= guest_is_export(guest);
    state_note_exports(&host->state, any);
    exports_protect(host);
}

void export_describe(const struct guest *guest, json_t *stats)
{
    const struct export_header *header = export_header_of(guest);
    uint64_t size_bytes = header->blocks * PAGE_BYTES;
    if (guest_is_export(guest))
        json_object_set_new(stats, "export",
                            json_pack("{sI sI sb}", "size_bytes", (json_int_t)size_bytes, "uid",
                                      (json_int_t)header->owner, "running", is_running(guest)));
}

static void add_alarm(json_t *stats, const char *kind, char *text)
{
    alarm_add(stats, kind, json_text(text));
    free(text);
}

void exports_add_alarms(const struct host *host, json_t *stats)
{
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        if (!guest_is_export(guest))
            continue;
        if (!is_running(guest))
            add_alarm(stats, "export_stopped",
                      must_format("export %s is not running, and keeps %s; start it again, "
                                  "or free it with `memblade export --forget`",
                                  guest->header->name,
                                  format_size(guest->hold_count * PAGE_BYTES).text));
        else if (export_header_of(guest)->is_full)
            add_alarm(stats, "export_full",
                      must_format("every blade is full, so writes to export %s fail; add "
                                  "capacity with `memblade set`, or trim the device",
                                  guest->header->name));
    }
}
