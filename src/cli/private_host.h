/* The host that `run` starts for one command. Its socket and state folder outlive each process. */
#pragma once

#include <sys/types.h>

#include "cli/run.h"

struct private_host {
    char **options;
    char folder[64];
    char address[48];
    int listener;
    int log[2]; /* its standard error, which the keeper passes on */
    pid_t pid;  /* 0 while not running */
};

/* Completes the ticket. Starts no process. Logs and returns false on failure. */
bool private_host_prepare(struct private_host *host, struct launch *launch);
/* Whether any option could turn out to be wrong only once the host starts. */
bool private_host_may_fail(const struct private_host *host);
void private_host_start(struct private_host *host);
/* A descriptor of the host's statistics as JSON, or -1 if the host has ended instead. */
int private_host_stat(struct private_host *host);
void private_host_pass_log_on(struct private_host *host, bool to_syslog);
/* Stops it, and removes its folder. */
void private_host_remove(struct private_host *host, bool to_syslog);
