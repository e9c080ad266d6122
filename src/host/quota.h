/* What the host has room for, and how much of it one user may take. Growth stops early enough that
 * the guests who are here can always read their pages and come back after a restart. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

#define MAX_GUESTS_PER_USER 4096

struct host;

struct quota {
    char reached[256]; /* the latest refusal, for the alarm */
    uint64_t reached_ns;
};

/* Root and the host's own user are not held to one user's share. */
bool quota_spare_user(uid_t user);
/* How many connections may be waiting to say what they want. */
size_t quota_most_callers(void);
/* These return NULL, or a refusal for people. */
const char *quota_check_guest(struct host *host, uid_t user, uint64_t holds);
const char *quota_check_holds(struct host *host, uid_t user, uint64_t holds);
const char *quota_check_memory(struct host *host, uint64_t bytes);
/* Keeps the refusal for the alarm, logs it now and then, and returns it. */
const char *quota_note(struct host *host, const char *format, ...) PRINTF_LIKE(2);
/* The same, for a file in the state folder that could not grow. Keeps errno. */
const char *quota_note_state(struct host *host, int cause);
