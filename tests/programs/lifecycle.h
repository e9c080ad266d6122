/* Actions that a program takes on its process as a whole. */
#pragma once

#include "calls.h"
#include "common.h"

#define PAGES (16 * PAGES_PER_MIB)

struct action {
    const char *name;
    void (*run)(void);
};

/* Each ends with an empty entry. */
extern const struct action jail_actions[], filter_actions[], watch_actions[];

/* NULL until it is filled. Page N holds `key` + N. */
extern char *memory;
extern uint64_t key;

void check_and_rewrite(void);
/* Takes the actions that are left, and exits. */
_Noreturn void go_on(void);
