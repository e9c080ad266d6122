#include "agent/os/say.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "report.h"
#include "scenario.h"

void say_parts(const char *const *parts)
{
    for (; *parts; parts++)
        trace("says: %s", *parts);
}

const char *error_text(long error)
{
    return strerror((int)-error);
}

/* Where the agent knows that it cannot be sure, and says why. */
static bool is_excused(const char *cause)
{
    return (scenario.makes_raw_calls && strstr(cause, "without libc")) ||
           (scenario.hoards_mappings && strstr(cause, "half-way through an mremap"));
}

void die(const char *cause, long error)
{
    require(is_excused(cause), "the agent dies: %s (%ld)", cause, error);
    trace("the agent dies, as it may: %s", cause);
    fflush(stdout);
    _exit(0);
}
