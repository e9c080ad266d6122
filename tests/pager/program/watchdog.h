/* Turns a hang into a failure that says who waits for what. */
#pragma once

#include "base/util.h"

void watchdog_start(void);
/* The calling thread begins to wait for the pager. */
void watchdog_expect(const char *what, uintptr_t address);
void watchdog_relax(void);
void watchdog_note_round(void);
/* In a forked child. */
void watchdog_forget_other_threads(void);
