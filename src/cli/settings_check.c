#include "cli/settings_check.h"

#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/units.h"
#include "cli/options.h"

static const char *check_guest(const struct guest_options *guest, uint64_t local_bytes)
{
    if (!guest->command)
        return "no command to run; write it after '--', as in: memblade run -- COMMAND";
    if (guest->share && guest->no_share)
        return "--share and --no-share contradict each other; drop one";
    if (guest->max_bytes && guest->min_bytes > guest->max_bytes)
        return "--min is larger than --max; lower it";
    if (guest->min_bytes > local_bytes)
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

static bool limits_a_guest(const struct admin_options *admin)
{
    return admin->min_bytes != SIZE_NOT_GIVEN || admin->max_bytes != SIZE_NOT_GIVEN ||
           admin->weight;
}

bool settings_steer(const struct admin_options *admin)
{
    return admin->local_bytes || admin->keep_free.is_given || admin->guest || admin->slowdown ||
           admin->home || limits_a_guest(admin);
}

static const char *check_steering(const struct admin_options *admin)
{
    if (limits_a_guest(admin) && !admin->guest)
        return "--min, --max and --weight change a guest; name it with --guest NAME";
    if (admin->guest && (admin->local_bytes || admin->keep_free.is_given || admin->lost))
        return "--local, --keep-free and --lost change the host; drop --guest, or use --max";
    if (admin->guest && !limits_a_guest(admin) && !admin->slowdown && !admin->home)
        return "nothing to set for the guest; give --min, --max, --weight, --slowdown or --home";
    if (admin->dry_run && (!admin->lost || settings_steer(admin)))
        return "--dry-run goes only with --lost URI, and nothing else";
    return NULL;
}

static const char *check_set(const struct admin_options *admin)
{
    bool for_host = settings_steer(admin) || admin->lost;
    bool for_blade = admin->capacity_bytes || admin->forget;
    if (admin->force && !admin->forget)
        return "--force goes only with --forget; drop it";
    if (!for_host && !for_blade)
        return "nothing to set; give a host's --local, --slowdown, --home or --lost, a --guest's "
               "limits, or a blade's --capacity or --forget";
    if (for_host && admin->blade)
        return "only --capacity and --forget change a blade; for the rest give --host SOCKET, not "
               "--blade";
    if (for_blade && !admin->blade)
        return "--capacity and --forget change a blade; name it with --blade URI";
    return check_steering(admin);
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

static void warn_beyond_machine(const char *flag, uint64_t bytes, const char *fix)
{
    uint64_t total = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    if (bytes > total && bytes != LOCAL_AUTO)
        log_warning("%s %s is more than this machine's %s of memory; %s", flag,
                    format_size(bytes).text, format_size(total).text, fix);
}

void settings_warn(const struct settings *settings)
{
    const struct admin_options *admin = &settings->admin;
    if (settings->host.is_private || settings->blade.quiet)
        return; /* whoever started us has said it */
    const char *or_auto = "lower it, or use --local auto, or the kernel may kill guests";
    const char *lower = "lower it, or the kernel may kill the blade";
    warn_beyond_machine("--local", settings->host.local_bytes, or_auto);
    warn_beyond_machine("--local", admin->local_bytes, or_auto);
    warn_beyond_machine("--keep-free", settings->host.keep_free.bytes + admin->keep_free.bytes,
                        "lower it, or guests keep almost nothing local");
    if (!settings->blade.backing)
        warn_beyond_machine("--capacity", settings->blade.capacity_bytes, lower);
    if (admin->blade && strncmp(admin->blade, "shm:", 4) == 0)
        warn_beyond_machine("--capacity", admin->capacity_bytes, lower);
}
