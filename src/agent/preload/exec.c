#include "agent/preload/exec.h"

#include <fcntl.h>
#include <limits.h>
#include <string.h>

#include "agent/core/guest.h"
#include "agent/preload/filters.h"
#include "agent/preload/status.h"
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

/* execveat has one more argument in front. */
static const long *arguments_of(const struct call *call)
{
    return call->arguments + (call->number == SYS_execveat);
}

static char *const *environment_of(const struct call *call)
{
    return (char *const *)arguments_of(call)[2];
}

static long exec_with_variables(const struct call *asked, const char **variables)
{
    struct call call = *asked;
    call.arguments[2 + (call.number == SYS_execveat)] = (long)variables;
    return call_directly(&call);
}

/* Returns how many it has copied: more than MAX_VARIABLES if there are too many. */
static size_t copy_variables(const struct call *call, const char **variables, bool with_preload)
{
    size_t count = 0;
    for (char *const *at = environment_of(call); at && *at && count <= MAX_VARIABLES; at++)
        if ((with_preload || !value_if_named(*at, PRELOAD)) &&
            !value_if_named(*at, TICKET_VARIABLE))
            variables[count++] = *at;
    variables[count] = NULL;
    return count;
}

static long exec_with_our_variables(const struct call *call, const char *path)
{
    const char *variables[MAX_VARIABLES + 3];
    char preload[sizeof(PRELOAD) + 2 * (size_t)PATH_MAX];
    const char *others = environment_value(environment_of(call), PRELOAD);
    size_t count = copy_variables(call, variables, false);
    if (count > MAX_VARIABLES || (others && strlen(others) >= PATH_MAX)) {
        status_report(base_name(path), "its environment lacks memblade's variables");
        return call_directly(call);
    }
    char *end = stpcpy(stpcpy(preload, PRELOAD "="), agent_path);
    if (others && !strstr(others, AGENT_FILE))
        stpcpy(stpcpy(end, ":"), others);
    variables[count++] = preload;
    variables[count++] = ticket_variable;
    variables[count] = NULL;
    return exec_with_variables(call, variables);
}

/* Without a ticket, the next program's agent makes no system call that the loader does not. */
static long exec_without_ticket(const struct call *call, const char *path)
{
    static bool has_reported; /* a search of PATH comes here many times */
    const char *variables[MAX_VARIABLES + 2];
    if (!has_reported && path)
        status_report(base_name(path), "it inherits a seccomp filter that forbids it a pager");
    has_reported = true;
    return copy_variables(call, variables, true) > MAX_VARIABLES
               ? call_directly(call)
               : exec_with_variables(call, variables);
}

/* For execveat, it may be a path through /proc, which is then written to `room`. */
static const char *path_of(const struct call *call, char room[PATH_MAX])
{
    const char *path = (const char *)arguments_of(call)[0];
    int folder = call->number == SYS_execveat ? (int)call->arguments[0] : AT_FDCWD;
    if (folder < 0 || !path || path[0] == '/' || strlen(path) > PATH_MAX - 64)
        return path;
    char *end = stpcpy(room, "/proc/thread-self/fd/");
    int power = 1;
    while (folder / power >= 10)
        power *= 10;
    for (; power > 0; power /= 10)
        *end++ = (char)('0' + folder / power % 10);
    stpcpy(stpcpy(end, path[0] ? "/" : ""), path);
    return room;
}

long exec_with_agent(const struct call *call)
{
    char room[PATH_MAX];
    const char *path = path_of(call, room);
    if (filters_are_strict())
        return exec_without_ticket(call, path);
    if (SYS(access, path, 0) < 0 && path != room)
        return call_directly(call);
    const char *obstacle = executable_obstacle(path);
    if (obstacle) {
        char reason[NAME_ROOM];
        stpcpy(stpcpy(reason, "it "), obstacle);
        status_report(base_name(path), reason);
        return call_directly(call);
    }
    char *const *environment = environment_of(call);
    const char *preload = environment_value(environment, PRELOAD);
    if (!agent_path[0] ||
        (preload && strstr(preload, AGENT_FILE) && environment_value(environment, TICKET_VARIABLE)))
        return call_directly(call);
    return exec_with_our_variables(call, path);
}
