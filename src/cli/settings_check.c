#include "cli/settings_check.h"

#include "cli/options.h"

static const char *check_guest(const struct guest_options *guest, uint64_t local_bytes)
{
    if (!guest->command)
        return "no command to run; write it after '--', as in: memblade run --local 64M -- COMMAND";
    if (guest->share && guest->no_share)
        return "--share and --no-share contradict each other; drop one";
    if (guest->max_bytes && guest->min_bytes > guest->max_bytes)
        return "--min is larger than --max; lower it";
    if (local_bytes && guest->min_bytes > local_bytes)
        return "--min is larger than --local; lower it";
    if (guest->host && guest->stats)
        return "--stats reports on a private host; with --host, use 'memblade stat --json'";
    return NULL;
}

static const char *check_host(const struct host_options *host, bool is_daemon)
{
    if (is_daemon && !host->listen)
        return "no socket to listen on; give one, as in: --listen /tmp/host.sock";
    if (host->copies > 1 && host->blade_count == 0)
        return "--copies needs a blade for each copy; add --blade URI for each";
    if (host->blade_max_bytes && host->blade_min_bytes > host->blade_max_bytes)
        return "--blade-min is larger than --blade-max; lower it";
    return NULL;
}

static const char *check_blade(const struct blade_options *blade)
{
    if (blade->listen_count == 0)
        return "nothing to listen on; give a URI, as in: --listen shm:/tmp/blade.sock";
    if (blade->capacity_bytes == 0)
        return "no capacity; say how much memory the blade may use, as in: --capacity 16G";
    return NULL;
}

static const char *check_set(const struct admin_options *admin)
{
    bool for_host = admin->local_bytes || admin->lost;
    bool for_blade = admin->capacity_bytes || admin->forget;
    if (admin->force && !admin->forget)
        return "--force goes only with --forget; drop it";
    if (!for_host && !for_blade)
        return "nothing to set; give a host's --local or --lost, or a blade's --capacity or "
               "--forget";
    if (for_host && admin->blade)
        return "--local and --lost change a host; give --host SOCKET, not --blade";
    if (for_blade && !admin->blade)
        return "--capacity and --forget change a blade; name it with --blade URI";
    return NULL;
}

static const char *check_admin(const struct admin_options *admin, unsigned scopes)
{
    if (scopes & (FOR_STAT | FOR_SET) && admin->host && admin->blade)
        return "give --host or --blade, not both";
    if (scopes & FOR_DRAIN && !admin->blade)
        return "no blade to drain; name it with --blade URI, as 'memblade stat' lists it";
    if (scopes & FOR_KEYGEN && !admin->file)
        return "no file for the key; name one, as in: memblade keygen blade.key";
    return scopes & FOR_SET ? check_set(admin) : NULL;
}

const char *settings_check(const struct settings *settings, unsigned scopes)
{
    const char *problem = check_admin(&settings->admin, scopes);
    if (!problem && scopes & FOR_GUEST)
        problem = check_guest(&settings->guest, settings->host.local_bytes);
    if (!problem && scopes & FOR_HOST)
        problem = check_host(&settings->host, scopes & FOR_HOST_DAEMON);
    if (!problem && scopes & FOR_BLADE_DAEMON)
        problem = check_blade(&settings->blade);
    return problem;
}
