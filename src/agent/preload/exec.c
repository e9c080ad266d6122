#include "agent/preload/exec.h"

#include <limits.h>
#include <string.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "base/executable.h"
#include "base/syscall.h"

#define PRELOAD "LD_PRELOAD"
#define AGENT_FILE "libmemblade-agent.so"
#define MAX_VARIABLES 1024 /* posix_spawn gives its child a small stack */

/* Copies, since programs write their titles over the originals. */
static char agent_path[PATH_MAX];
static char ticket_variable[sizeof(TICKET_VARIABLE) + TICKET_TEXT_ROOM];

static const char *value_if_named(const char *variable, const char *name)
{
    size_t length = strlen(name);
    return strncmp(variable, name, length) == 0 && variable[length] == '=' ? variable + length + 1
                                                                           : NULL;
}

const char *environment_value(char *const *environment, const char *name)
{
    for (; environment && *environment; environment++)
        if (value_if_named(*environment, name))
            return value_if_named(*environment, name);
    return NULL;
}

const char *base_name(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

void exec_remember_environment(char **environment)
{
    ticket_to_text(&guest.ticket, stpcpy(ticket_variable, TICKET_VARIABLE "="));
    const char *list = environment_value(environment, PRELOAD);
    const char *found = list ? strstr(list, AGENT_FILE) : NULL;
    if (!found)
        return;
    const char *start = found;
    while (start > list && !strchr(": ", start[-1]))
        start--;
    memcpy(agent_path, start, min_u64((size_t)(found - start) + strlen(AGENT_FILE), PATH_MAX - 1));
}

static long exec_with_our_variables(const struct call *call, char *const *environment)
{
    const char *variables[MAX_VARIABLES + 3];
    char preload[sizeof(PRELOAD) + 2 * (size_t)PATH_MAX];
    const char *others = environment_value(environment, PRELOAD);
    size_t count = 0;
    for (; environment && *environment && count <= MAX_VARIABLES; environment++)
        if (!value_if_named(*environment, PRELOAD) &&
            !value_if_named(*environment, TICKET_VARIABLE))
            variables[count++] = *environment;
    if (count > MAX_VARIABLES || (others && strlen(others) >= PATH_MAX)) {
        link_report_unmanaged(base_name((const char *)call->arguments[0]),
                              "its environment lacks memblade's variables");
        return call_directly(call);
    }
    char *end = stpcpy(stpcpy(preload, PRELOAD "="), agent_path);
    if (others && !strstr(others, AGENT_FILE))
        stpcpy(stpcpy(end, ":"), others);
    variables[count++] = preload;
    variables[count++] = ticket_variable;
    variables[count] = NULL;
    return SYS(execve, call->arguments[0], call->arguments[1], variables);
}

long exec_with_agent(const struct call *call)
{
    const char *path = (const char *)call->arguments[0];
    char *const *environment = (char *const *)call->arguments[2];
    if (SYS(access, path, 0) < 0)
        return call_directly(call);
    const char *obstacle = executable_obstacle(path);
    if (obstacle) {
        char reason[NAME_ROOM];
        stpcpy(stpcpy(reason, "it "), obstacle);
        link_report_unmanaged(base_name(path), reason);
        return call_directly(call);
    }
    const char *preload = environment_value(environment, PRELOAD);
    if (!agent_path[0] ||
        (preload && strstr(preload, AGENT_FILE) && environment_value(environment, TICKET_VARIABLE)))
        return call_directly(call);
    return exec_with_our_variables(call, environment);
}
