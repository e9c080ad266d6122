/* The host that `run` starts for one command. Its socket and state folder outlive each process. */
#pragma once

#include <sys/types.h>

#include "cli/run.h"

/* On a signal number from `run`: the terminal has sent it to the command too. */
#define KEEPER_SIGNAL_SEEN 0x100U

struct private_host {
    char **options;
    char folder[64];
    char address[48];
    uint8_t secret[SECRET_BYTES];
    int listener;
    int log[2]; /* its standard error, which the keeper passes on */
    pid_t pid;  /* 0 while not running */
    uint64_t started_ns;
    unsigned early_failures; /* in a row */
    unsigned early_kills;
    bool is_hurried; /* the user wants `run` to end */
};

/* Completes the ticket. Starts no process. Logs and returns false on failure. */
bool private_host_prepare(struct private_host *host, struct launch *launch);
/* Whether an option or a resource limit could turn out to be wrong only once the host starts. */
bool private_host_may_fail(const struct private_host *host);
void private_host_start(struct private_host *host);
/* Takes note of a wait status, and logs what follows from it. */
void private_host_ended(struct private_host *host, int status);
/* It keeps ending as soon as it starts, so starting it again is no use. */
bool private_host_is_hopeless(const struct private_host *host);
/* In the host's place, tells the next process that connects why there is none. */
void private_host_turn_away(const struct private_host *host);
/* A descriptor of the host's statistics as JSON, or -1 if the host has ended instead. A signal to
 * end that is waiting in `run`, the keeper's socket, cuts this and later waits short. */
int private_host_stat(struct private_host *host, int run);
/* After it has failed to start, and has said why. */
void private_host_explain_failure(void);
void private_host_pass_log_on(struct private_host *host, bool to_syslog);
/* Stops it, and removes its folder. */
void private_host_remove(struct private_host *host, bool to_syslog);
