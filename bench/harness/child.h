/* Processes that a benchmark starts. Each has its own process group, which ends when the benchmark
 * does. Failures are fatal unless a function says otherwise. */
#pragma once

#include <jansson.h>
#include <sys/types.h>

#include "harness/args.h"

struct child_options {
    const char *cgroup; /* the folder of a cgroup to run in */
    bool mergeable;     /* let KSM merge all its memory */
    bool graceful;      /* end it with SIGTERM, and with SIGKILL only if that fails */
    const char *log;    /* a file for its standard output and error, in place of a pipe and ours */
};

struct child {
    pid_t pid;
    int input;  /* a pipe to its standard input */
    int output; /* a pipe from its standard output */
    /* The rest is private. */
    int pidfd;
    int status;
    unsigned change;
    char *name;
    char *line;
    size_t line_room;
};

/* Empties `args`. `options` may be NULL. */
struct child *child_start(struct args *args, const struct child_options *options);
/* Writes one line to it. False if it has gone. */
bool child_send(struct child *child, const char *format, ...) PRINTF_LIKE(2);
/* The next line, without its newline and valid until the next call; NULL at the end or timeout. */
const char *child_read_line(struct child *child, uint64_t patience_ns);
/* The next line, which must come and must be JSON. */
json_t *child_read_json(struct child *child, uint64_t patience_ns);
/* Its exit status as a shell gives it, or -1 if it is still running. */
int child_wait(struct child *child, uint64_t patience_ns);
/* Ends its process group and frees it. NULL is allowed. */
void child_stop(struct child *child);
/* Closes its input, requires it to exit with 0, and frees it. */
void child_finish(struct child *child, uint64_t patience_ns);
/* Starts and finishes a short command. */
void child_run(struct args *args);
bool program_exists(const char *name);
