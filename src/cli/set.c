#include <inttypes.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "cli/set_home.h"
#include "cli/settings_check.h"
#include "cli/stats.h"
#include "service/text.h"

/* What a host of release 0.1 can do is asked in the way that it knows. */
static json_t *change_request(const struct admin_options *admin)
{
    json_t *request = json_object();
    if (admin->local_bytes == LOCAL_AUTO)
        json_object_set_new(request, "local_auto", json_true());
    else if (admin->local_bytes)
        json_put_count(request, "local_bytes", admin->local_bytes);
    if (admin->keep_free.is_given) {
        json_put_count(request, "keep_free_bytes", admin->keep_free.bytes);
        json_put_count(request, "keep_free_hundredths", admin->keep_free.hundredths);
    }
    if (admin->guest)
        json_object_set_new(request, "guest", json_text(admin->guest));
    if (admin->min_bytes != SIZE_NOT_GIVEN)
        json_put_count(request, "min_bytes", admin->min_bytes);
    if (admin->max_bytes != SIZE_NOT_GIVEN)
        json_put_count(request, "max_bytes", admin->max_bytes);
    if (admin->weight)
        json_put_count(request, "weight", admin->weight);
    if (admin->slowdown)
        json_put_count(request, "slowdown", admin->slowdown);
    if (admin->home)
        json_object_set_new(request, "home", json_true());
    bool is_old = json_object_size(request) == 1 && json_object_get(request, "local_bytes");
    json_object_set_new(request, "op", json_string(is_old ? "set" : "steer"));
    return request;
}

static bool change(const struct admin_options *admin)
{
    json_t *answer = admin_ask_host(admin, change_request(admin), ADMIN_PATIENCE);
    bool done = answer && (!admin->home || set_await_home(admin, json_object_get(answer, "pids")));
    json_decref(answer);
    return done;
}

static json_t *blade_request(const char *operation, const char *uri)
{
    return json_pack("{ss so}", "op", operation, "blade", json_text(uri));
}

static bool foresee_loss(const struct admin_options *admin)
{
    json_t *answer = admin_ask_host(admin, blade_request("foresee", admin->lost), ADMIN_PATIENCE);
    if (!answer)
        return false;
    size_t index;
    const json_t *guest, *guests = json_object_get(answer, "guests");
    text_setup();
    json_array_foreach (guests, index, guest) {
        uint64_t pages = json_get_count(guest, "lost_pages");
        text_print_line(stdout, "%s (pid %" PRIu64 ") would lose %" PRIu64 " pages, %s",
                        stat_text(guest, "name"), json_get_count(guest, "pid"), pages,
                        format_size(KIB(4) * pages).text);
    }
    printf("%sNothing has been changed.\n",
           json_array_size(guests) ? "" : "No guest would lose a page. ");
    json_decref(answer);
    return true;
}

static bool set_host(const struct admin_options *admin)
{
    if (admin->dry_run)
        return foresee_loss(admin);
    if (settings_steer(admin) && !change(admin))
        return false;
    return !admin->lost ||
           admin_tell_host(admin, blade_request("lost", admin->lost), ADMIN_PATIENCE);
}

static bool set_blade(const struct admin_options *admin)
{
    struct wire_target blade = admin_blade(admin);
    if (admin->forget && !admin_forget(admin))
        return false;
    return !admin->capacity_bytes || wire_admin_set_capacity(&blade, admin->capacity_bytes);
}

int command_set(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    return (admin->blade ? set_blade(admin) : set_host(admin)) ? EXIT_SUCCESS : EXIT_FAILURE;
}
