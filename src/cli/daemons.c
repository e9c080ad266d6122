#include "base/log.h"
#include "cli/commands.h"
#include "cli/options.h"
#include "service/option_values.h"

static const struct settings *first_settings;

static void name_what_needs_a_restart(const struct settings *fresh)
{
    static const char live[] = "local,keep-free,slowdown,user-max-weight,scan-cpu,allow,blade,"
                               "copies,spill,key-file,insecure";
    for (const struct option *option = option_table; option->name; option++)
        if (option->scopes & (FOR_HOST_DAEMON | FOR_HOST | FOR_POOL) &&
            !option_list_has(live, option->name) &&
            !settings_agree(first_settings, fresh, option->name))
            log_warning("'%s' has changed in %s, but that takes a restart", option->name,
                        fresh->config);
}

static void reload(struct host *host)
{
    const char *path = first_settings->config;
    struct settings fresh;
    if (!path) {
        log_warning("SIGHUP rereads the file of --config, and there is none");
        return;
    }
    if (!settings_reread(first_settings, &fresh)) {
        log_error("%s was not reloaded, and nothing has changed", path);
        return;
    }
    const char *refusal = host_reconfigure(host, &fresh.host);
    if (refusal) {
        log_error("%s was not reloaded, and nothing has changed: %s", path, refusal);
    } else {
        name_what_needs_a_restart(&fresh);
        log_info("reloaded %s", path);
    }
    settings_free(&fresh);
}

int command_host(const struct settings *settings)
{
    first_settings = settings;
    return host_main(&settings->host, reload);
}

int command_blade(const struct settings *settings)
{
    return blade_main(&settings->blade);
}
