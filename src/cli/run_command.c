#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/executable.h"
#include "base/log.h"
#include "base/paths.h"
#include "cli/run.h"
#include "proto/annex.h"

static int try_program(const char *path)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return errno;
    return S_ISREG(status.st_mode) && access(path, X_OK) == 0 ? 0 : EACCES;
}

/* As execvp searches. Returns 0 or an errno value. */
static int find_program(const char *name, char *path, size_t room)
{
    if (strchr(name, '/'))
        return (size_t)snprintf(path, room, "%s", name) < room ? try_program(path) : ENAMETOOLONG;
    const char *folders = getenv("PATH");
    folders = folders ? folders : "/bin:/usr/bin";
    int worst = ENOENT;
    for (const char *folder = folders; name[0]; folder++) {
        int length = (int)strcspn(folder, ":");
        snprintf(path, room, "%.*s/%s", length ? length : 1, length ? folder : ".", name);
        int error = try_program(path);
        if (error == 0)
            return 0;
        worst = error == EACCES ? error : worst;
        folder += length;
        if (!*folder)
            break;
    }
    return worst;
}

static int cannot_run(const char *name, int error)
{
    log_error("cannot run '%s': %s; check %s", name, strerror(error),
              error == ENOENT ? "its name and PATH" : "that it is an executable file");
    return error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
}

int launch_prepare(struct launch *launch)
{
    const char *name = launch->guest->command[0];
    int error = find_program(name, launch->program, sizeof(launch->program));
    if (error)
        return cannot_run(name, error);
    const char *obstacle = executable_obstacle(launch->program);
    if (obstacle) {
        log_error("'%s' %s, so it would not load memblade's agent; use an ordinary, dynamically "
                  "linked build, run it inside a VM, or swap it to the blade: see 'Host swap' in "
                  "memblade-export(1)",
                  name, obstacle);
        return EXIT_RUN_FAILED;
    }
    launch->agent = companion_path("libmemblade-agent.so");
    if (launch->agent && strpbrk(launch->agent, ": ")) {
        log_error("LD_PRELOAD cannot name %s; move memblade to a path without spaces or colons",
                  launch->agent);
        return EXIT_RUN_FAILED;
    }
    if (launch->agent && access(launch->agent, R_OK) != 0) {
        log_error("cannot read %s: %s", launch->agent, strerror(errno));
        return EXIT_RUN_FAILED;
    }
    return launch->agent ? 0 : EXIT_RUN_FAILED;
}

void launch_write_annex(const struct launch *launch, struct ticket *ticket)
{
    annex_write(ticket, (struct annex){.weight = (uint16_t)launch->guest->weight,
                                       .slowdown = (uint16_t)launch->guest->slowdown});
}

void launch_exec(const struct launch *launch)
{
    struct ticket ticket = launch->ticket;
    char text[TICKET_TEXT_ROOM];
    if (!launch->guest->host)
        launch_write_annex(launch, &ticket);
    ticket_to_text(&ticket, text);
    setenv(TICKET_VARIABLE, text, true);
    const char *others = getenv("LD_PRELOAD");
    if (!others || !others[0])
        setenv("LD_PRELOAD", launch->agent, true);
    else if (!strstr(others, "libmemblade-agent.so"))
        setenv("LD_PRELOAD", must_format("%s:%s", launch->agent, others), true);
    char **arguments = launch->guest->command;
    const char *name = arguments[0];
    if (launch->guest->argv0)
        arguments[0] = (char *)launch->guest->argv0;
    execvp(launch->program, arguments);
    _exit(cannot_run(name, errno));
}
