#include "cli/admin.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/survivors.h"
#include "proto/control.h"

#define RESTART_GRACE_NS SECONDS(3)

const char *admin_socket(const struct admin_options *admin)
{
    return admin->host ? admin->host : SYSTEM_HOST_SOCKET;
}

json_t *admin_ask_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns)
{
    char error[1024];
    json_t *answer = control_call(admin_socket(admin), request, patience_ns, error, sizeof(error));
    if (!answer)
        log_error("%s", error);
    return answer;
}

bool admin_tell_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns)
{
    json_t *answer = admin_ask_host(admin, request, patience_ns);
    bool done = answer != NULL;
    json_decref(answer);
    return done;
}

struct wire_target admin_blade(const struct admin_options *admin)
{
    return (struct wire_target){admin->blade, admin->key_file, admin->insecure, ADMIN_PATIENCE};
}

static bool field_is(const json_t *object, const char *field, const char *text)
{
    const char *value = json_string_value(json_object_get(object, field));
    return value && strcmp(value, text) == 0;
}

/* NULL unless exactly one has that id or name; the blade explains the other cases. */
static const json_t *find_host(const json_t *stats, const char *name)
{
    const json_t *hosts = json_object_get(stats, "hosts");
    const json_t *found = NULL;
    for (size_t i = 0; i < json_array_size(hosts); i++) {
        const json_t *host = json_array_get(hosts, i);
        if (!field_is(host, "id", name) && !field_is(host, "name", name))
            continue;
        if (found)
            return NULL;
        found = host;
    }
    return found;
}

/* Of a host that we cannot see, we learn at least whether it was merely restarting. */
static enum survivors look_for_guests(const json_t *host)
{
    const char *id = json_string_value(json_object_get(host, "id"));
    if (!id || json_is_true(json_object_get(host, "connected")))
        return SURVIVORS_UNKNOWN;
    enum survivors survivors = survivors_of(strtoull(id, NULL, 16));
    uint64_t absent_ns = (uint64_t)json_integer_value(json_object_get(host, "absent_ns"));
    if (survivors == SURVIVORS_UNKNOWN)
        sleep_ns(excess_u64(RESTART_GRACE_NS, absent_ns));
    return survivors;
}

bool admin_forget(const struct admin_options *admin)
{
    struct wire_target blade = admin_blade(admin);
    if (admin->force)
        return wire_admin_forget(&blade, admin->forget, WIRE_FORGET_ANYWAY);
    json_t *stats = wire_admin_stat(&blade);
    if (!stats)
        return false;
    enum survivors survivors = look_for_guests(find_host(stats, admin->forget));
    json_decref(stats);
    if (survivors != SURVIVORS_RUNNING)
        return wire_admin_forget(&blade, admin->forget,
                                 survivors == SURVIVORS_NONE ? WIRE_FORGET_IF_ABSENT
                                                             : WIRE_FORGET_IF_UNUSED);
    log_error("guests of host '%s' are running on this machine, and would lose their memory: start "
              "the host again, or stop them first, or add --force",
              admin->forget);
    return false;
}
