/* The kernel's settings and memory cgroups, as the peers need them. */
#pragma once

#include "base/util.h"

/* 0 or negative errno. */
int setting_write(const char *folder, const char *name, const char *value);
void setting_must_write(const char *folder, const char *name, const char *value);
/* The number after `key` in the file, or 0. */
uint64_t setting_read(const char *folder, const char *name, const char *key);

/* These make a child of our own memory cgroup, v1 or v2, and return its folder for the caller to
 * free. Undoing `change` removes it. */
char *cgroup_create_limited(uint64_t bytes, unsigned *change);
char *cgroup_create_unswappable(unsigned *change);
uint64_t cgroup_used_bytes(const char *cgroup);
