/* Messages to the guest's standard error, without stdio or malloc. */
#pragma once

#include <stddef.h>

#define EXIT_MEMBLADE 125

#define SAY(...) say_parts((const char *const[]){__VA_ARGS__, NULL})
/* On our threads it never waits. */
void say_parts(const char *const *parts);
/* For the pager: once it has its own descriptors, and then now and again. */
void say_start(void);
void say_follow_standard_error(void);

/* `error` is a negative errno value, or 0. */
const char *error_text(long error);
/* For when going on could give the guest a wrong byte. */
_Noreturn void die(const char *cause, long error);
