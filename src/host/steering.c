#include "host/steering.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "host/balance.h"
#include "host/export.h"
#include "host/home.h"
#include "host/tally.h"
#include "host/vault_settings.h"
#include "proto/annex.h"
#include "service/json_values.h"
#include "service/option_values.h"

/* A change is made, then judged, and undone if it is refused. */
struct steering {
    struct host *host;
    const json_t *request;
    uid_t user;
    struct host_options options;
    bool was_home;
    struct before {
        struct ticket_terms terms;
        struct guest_limits limits;
    } *before;
};

static void remember(struct steering *steering)
{
    const struct host *host = steering->host;
    struct before *next = steering->before = must_allocate(host->guest_count, sizeof(*next));
    const struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        *next++ = (struct before){guest->header->terms, guest->header->limits};
    steering->options = host->settings;
    steering->was_home = host->is_home;
}

static void undo(const struct steering *steering)
{
    struct host *host = steering->host;
    const struct before *next = steering->before;
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link) {
        guest->header->terms = next->terms;
        guest->header->limits = next++->limits;
    }
    host->settings = steering->options;
    host->is_home = steering->was_home;
    pressure_update(host, now_ns(), true);
}

static bool has(const struct steering *steering, const char *key)
{
    return json_object_get(steering->request, key) != NULL;
}

static bool asks_for(const struct steering *steering, const char *key)
{
    return json_is_true(json_object_get(steering->request, key));
}

static const char *check_floors(struct host *host)
{
    uint64_t promised = limits_promised_pages(host, PROMISED_AS_FLOORS);
    if (promised <= host->limit_pages)
        return NULL;
    return option_phrase("a budget of %s is less than the --min of the running guests adds up to, "
                         "%s; lower those first with 'memblade set --guest NAME --min SIZE'",
                         format_size(host->limit_pages * PAGE_BYTES).text,
                         format_size(promised * PAGE_BYTES).text);
}

static const char *change_settings(const struct steering *steering, struct host_options *settings)
{
    const json_t *request = steering->request;
    if (has(steering, "local_bytes"))
        settings->local_bytes = json_get_count(request, "local_bytes");
    if (asks_for(steering, "local_auto"))
        settings->local_bytes = LOCAL_AUTO;
    if (has(steering, "keep_free_bytes"))
        settings->keep_free = (struct keep_free){true, json_get_count(request, "keep_free_bytes"),
                                                 json_get_count(request, "keep_free_hundredths")};
    if (has(steering, "slowdown"))
        settings->slowdown = json_get_count(request, "slowdown");
    if (settings->local_bytes < HOST_MIN_LOCAL)
        return "the local budget must be at least 1M; did you leave out the unit?";
    if (settings->local_bytes != LOCAL_AUTO && settings->local_bytes > HOST_MOST_LOCAL)
        return "the local budget may be 1P at most";
    if (settings->keep_free.hundredths >= 100 * 100ULL)
        return "--keep-free must be under 100%";
    return limits_check_value(LIMIT_SLOWDOWN, settings->slowdown);
}

static const char *steer_host(struct steering *steering)
{
    struct host *host = steering->host;
    if (!limits_is_operator(steering->user))
        return "only root and the host's own user may change it; use sudo";
    const char *refusal = change_settings(steering, &host->settings);
    if (refusal)
        return refusal;
    host->is_home = asks_for(steering, "home");
    struct guest *guest;
    TAILQ_FOREACH (guest, &host->guests, link)
        guest->header->limits.is_home = host->is_home && !guest_is_export(guest);
    pressure_update(host, now_ns(), true);
    bool is_lower = has(steering, "local_bytes") || has(steering, "keep_free_bytes");
    return is_lower ? check_floors(host) : NULL;
}

static bool has_pid(const struct guest *guest, const char *text)
{
    char pid[24];
    snprintf(pid, sizeof(pid), "%" PRId64, guest->header->pid);
    return guest->header->pid > 0 && strcmp(pid, text) == 0;
}

static bool has_name(const struct guest *guest, const char *text)
{
    return strcmp(guest->header->name, text) == 0;
}

typedef bool guest_test(const struct guest *guest, const char *text);

/* A process id wins over a name that looks like one. Users' names mean their own guests first. */
static const char *find_guest(const struct steering *steering, const char *text,
                              struct guest **found, guest_test **matches)
{
    struct guest *guest, *rival = NULL, *foreign = NULL;
    *matches = has_name;
    TAILQ_FOREACH (guest, &steering->host->guests, link)
        *matches = has_pid(guest, text) ? has_pid : *matches;
    *found = NULL;
    TAILQ_FOREACH (guest, &steering->host->guests, link) {
        if (!(*matches)(guest, text))
            continue;
        if (!limits_may_change(guest, steering->user))
            foreign = guest;
        else if (!*found)
            *found = guest;
        else if (limits_run(guest) != limits_run(*found))
            rival = guest;
    }
    if (rival)
        return option_phrase("'%s' is ambiguous: it names the processes %" PRId64 " and %" PRId64
                             "; give --guest a PID",
                             text, (*found)->header->pid, rival->header->pid);
    if (!*found && foreign)
        return "that guest is another user's, and you may change only your own; use sudo";
    if (!*found)
        return option_phrase("no guest has the name or PID '%s'; 'memblade stat' lists them, each "
                             "once it has 8 MiB of memory",
                             text);
    return guest_is_export(*found) ? "an export keeps no local memory, so it has no limits to set"
                                   : NULL;
}

static const char *change_limits(const struct steering *steering, struct guest *guest,
                                 bool is_named)
{
    static const char *const keys[LIMIT_COUNT] = {"min_bytes", "max_bytes", "weight", "slowdown"};
    const char *refusal = NULL;
    for (enum limit limit = 0; !refusal && limit < LIMIT_COUNT; limit++) {
        const json_t *value = json_object_get(steering->request, keys[limit]);
        if (value && (!json_is_integer(value) || json_integer_value(value) < 0))
            return option_phrase("%s must be a whole number", keys[limit]);
        if (value && (is_named || limit == LIMIT_MIN || limit == LIMIT_WEIGHT))
            refusal =
                limits_change(guest, limit, (uint64_t)json_integer_value(value), steering->user);
    }
    const struct ticket_terms *terms = &guest->header->terms;
    if (!refusal && is_named && terms->max_bytes && terms->min_bytes > terms->max_bytes)
        return option_phrase("its --min, %s, would be larger than its --max, %s; change both",
                             format_size(terms->min_bytes).text,
                             format_size(terms->max_bytes).text);
    if (!refusal && is_named)
        refusal = limits_change_home(guest, asks_for(steering, "home"), steering->user);
    return refusal;
}

static const char *steer_guest(struct steering *steering, const char *text, json_t *pids)
{
    struct host *host = steering->host;
    struct guest *found, *guest;
    guest_test *matches;
    const char *refusal = find_guest(steering, text, &found, &matches);
    if (refusal || !found)
        return refusal;
    uint64_t floor_before = found->header->terms.min_bytes;
    TAILQ_FOREACH (guest, &host->guests, link) {
        if (!refusal && limits_run(guest) == limits_run(found))
            refusal = change_limits(steering, guest, matches(guest, text));
        if (limits_run(guest) == limits_run(found) && matches(guest, text))
            json_array_append_new(pids, json_integer(guest->header->pid));
    }
    if (!refusal && found->header->terms.min_bytes > floor_before)
        refusal = limits_check_floors(host, steering->user, found->header->terms.min_bytes);
    if (!refusal && asks_for(steering, "home") && !limits_is_operator(steering->user) &&
        limits_check_floors(host, steering->user, 0))
        refusal = "its pages cannot fit in the part of the budget that users may reserve; ask the "
                  "host's operator";
    return refusal;
}

json_t *steer(struct host *host, const json_t *request, uid_t user)
{
    struct steering steering = {.host = host, .request = request, .user = user};
    const char *text = json_string_value(json_object_get(request, "guest"));
    json_t *pids = json_array();
    balance_sweep(host);
    tally_guests(host);
    remember(&steering);
    const char *refusal = text ? steer_guest(&steering, text, pids) : steer_host(&steering);
    if (!refusal && asks_for(&steering, "home"))
        refusal = home_obstacle(host);
    json_t *answer =
        refusal ? json_pack("{so}", "error", json_text(refusal)) : json_pack("{sO}", "pids", pids);
    if (refusal) {
        undo(&steering);
    } else {
        char *change = json_dumps(request, 0);
        log_info("user %u has set %s", user, change);
        free(change);
    }
    json_decref(pids);
    free(steering.before);
    balance_now(host);
    return answer;
}

static void keep_rules(struct host *host, const struct host_options *fresh)
{
    json_decref(host->rules);
    host->rules = json_array();
    host->settings.allow_count = fresh->allow_count;
    for (size_t i = 0; i < fresh->allow_count; i++) {
        json_t *rule = json_string_nocheck(fresh->allow[i]);
        host->settings.allow[i] = json_string_value(rule);
        json_array_append_new(host->rules, rule);
    }
}

const char *host_reconfigure(struct host *host, const struct host_options *fresh)
{
    struct host_options *settings = &host->settings, before = *settings;
    balance_sweep(host);
    settings->local_bytes = fresh->local_bytes;
    settings->keep_free = fresh->keep_free;
    pressure_update(host, now_ns(), true);
    const char *refusal = fresh->local_bytes == LOCAL_AUTO ? NULL : check_floors(host);
    struct vault_options for_vault = vault_settings(fresh);
    refusal = refusal ? refusal : vault_reload(host->vault, &for_vault);
    if (refusal) {
        *settings = before;
        pressure_update(host, now_ns(), true);
        return refusal;
    }
    settings->slowdown = fresh->slowdown;
    settings->user_max_weight = fresh->user_max_weight;
    settings->scan_cpu_percent = fresh->scan_cpu_percent;
    keep_rules(host, fresh);
    balance_now(host);
    return NULL;
}
