/* Weak stand-ins until the blade's client is linked. */
#include "store/wire_admin.h"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#define WEAK __attribute__((weak))
WEAK json_t *wire_admin_stat(const struct wire_target *target)
{
    return NULL;
}
WEAK bool wire_admin_set_capacity(const struct wire_target *target, uint64_t capacity_bytes)
{
    return false;
}
WEAK bool wire_admin_forget(const struct wire_target *target, const char *host)
{
    return false;
}
WEAK bool key_file_create(const char *path, const char *name)
{
    return false;
}
