#include "cli/set_home.h"

#include "base/log.h"
#include "cli/stats.h"

#define POLL_NS MILLISECONDS(100)
#define PROGRESS_EVERY_NS SECONDS(1)
#define PATIENCE_NS SECONDS(30)

struct progress {
    size_t guests;
    uint64_t remote_bytes;
    const json_t *turned_back; /* a guest that is not coming home */
};

static bool is_awaited(const json_t *guest, const json_t *pids)
{
    size_t index;
    const json_t *pid;
    json_array_foreach (pids, index, pid) {
        if (json_equal(pid, json_object_get(guest, "pid")))
            return true;
    }
    return json_array_size(pids) == 0 && !json_object_get(guest, "export");
}

static struct progress measure(const json_t *host, const json_t *pids)
{
    struct progress progress = {0};
    size_t index;
    const json_t *guest;
    json_array_foreach (json_object_get(host, "guests"), index, guest) {
        if (!is_awaited(guest, pids))
            continue;
        progress.guests++;
        progress.remote_bytes += json_get_count(guest, "remote_bytes");
        if (json_get_count(guest, "remote_bytes") && !json_get_count(guest, "home"))
            progress.turned_back = guest;
    }
    return progress;
}

static bool has_failed(const json_t *host, const struct progress *progress, const json_t *pids,
                       uint64_t moved_ns)
{
    const char *alarm = json_string_value(json_array_get(json_object_get(host, "alarms"), 0));
    if (progress->guests == 0 && json_array_size(pids) > 0)
        log_error("the guest has ended");
    else if (progress->turned_back)
        log_error(
            "%s is no longer coming home: another 'memblade set' has ended that, or its pages "
            "no longer fit; see the host's log",
            stat_text(progress->turned_back, "name"));
    else if (progress->remote_bytes > 0 && now_ns() - moved_ns > PATIENCE_NS)
        log_error("%s is still remote, and nothing has come for 30 s: %s; the request stands",
                  format_size(progress->remote_bytes).text,
                  alarm ? alarm : "see whether a guest is stopped");
    else
        return false;
    return true;
}

bool set_await_home(const struct admin_options *admin, const json_t *pids)
{
    uint64_t least = UINT64_MAX, moved_ns = now_ns(), shown_ns = 0;
    for (;; sleep_ns(POLL_NS)) {
        json_t *host = admin_ask_host(admin, json_pack("{ss}", "op", "stat"), ADMIN_PATIENCE);
        struct progress progress = measure(host, pids);
        if (progress.remote_bytes < least) {
            least = progress.remote_bytes;
            moved_ns = now_ns();
        }
        bool failed = !host || has_failed(host, &progress, pids, moved_ns);
        json_decref(host);
        if (failed)
            return false;
        if (progress.remote_bytes == 0)
            break;
        if (now_ns() - shown_ns >= PROGRESS_EVERY_NS) {
            log_info("%s still to come home", format_size(progress.remote_bytes).text);
            shown_ns = now_ns();
        }
    }
    log_info("every page is local, and stays so until the next 'memblade set' for the %s",
             admin->guest ? "guest or the host" : "host");
    return true;
}
