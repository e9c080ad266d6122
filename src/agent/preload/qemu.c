#include "agent/preload/qemu.h"

#include <limits.h>
#include <string.h>
#include <sys/mman.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/os/say.h"
#include "agent/preload/exec.h"
#include "base/syscall.h"

#define HUGETLBFS                                                                                  \
    "guest RAM in a file or on hugetlbfs cannot be paged; use plain -m or memory-backend-ram"
#define MEM_LOCK "mem-lock keeps all guest RAM local; remove it"

/* An option is refused if its value has `text`, or has `switch_name` turned on. */
static const struct misfit {
    const char *option;
    const char *text;
    const char *switch_name;
    const char *reason;
} misfits[] = {
    {"object", "memory-backend", "share",
     "guest RAM with share=on belongs to other processes too; remove share=on"},
    {"object", "memory-backend-file", NULL, HUGETLBFS},
    {"object", "memory-backend-memfd", "hugetlb", HUGETLBFS},
    {"object", "memory-backend-memfd", NULL,
     "memory-backend-memfd implies share=on; use memory-backend-ram"},
    {"mem-path", "", NULL, "-mem-path: " HUGETLBFS},
    {"overcommit", "", "mem-lock", MEM_LOCK},
    {"realtime", "", "mlock", MEM_LOCK},
    {"device", "vfio-", NULL,
     "a VFIO device pins all guest RAM; remove it, or run without memblade"},
    {"device", "vhost-user", NULL,
     "vhost-user needs share=on guest RAM; use a plain virtio device"},
    {"netdev", "vhost-user", NULL, "vhost-user needs share=on guest RAM; use a tap or user netdev"},
};

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

static bool is_qemu_name(const char *name)
{
    return starts_with(name, "qemu-system") || strcmp(name, "qemu-kvm") == 0 ||
           strcmp(name, "kvm") == 0;
}

bool qemu_is_this_program(const char *program_name)
{
    char path[PATH_MAX] = "";
    bool known = SYS(readlink, "/proc/self/exe", path, sizeof(path) - 1) > 0;
    return is_qemu_name(known ? base_name(path) : program_name);
}

/* In key=value form or in JSON. */
static bool is_turned_on(const char *value, const char *name)
{
    for (const char *at = value; (at = strstr(at, name)); at++) {
        if (at != value && !strchr(",\"", at[-1]))
            continue;
        const char *rest = at + strlen(name);
        const char *setting = rest + strspn(rest, "\":= ");
        if (!*rest || *rest == ',' ||
            (setting != rest &&
             (starts_with(setting, "on") || starts_with(setting, "true") || *setting == 'y')))
            return true;
    }
    return false;
}

static void copy_name(const char *value, char *name, size_t room)
{
    const char *later = strstr(value, ",guest=");
    value = starts_with(value, "guest=") ? value + 6 : later ? later + 7 : value;
    size_t length = 0;
    for (; *value && length + 1 < room; value++) {
        if (*value == ',' && *++value != ',') /* a doubled comma is a comma */
            break;
        name[length++] = *value;
    }
    name[length] = '\0';
}

void qemu_read_arguments(int count, char **arguments, char *name, size_t name_room)
{
    for (int i = 1; i + 1 < count; i++) {
        if (arguments[i][0] != '-')
            continue;
        const char *option = arguments[i] + strspn(arguments[i], "-"), *value = arguments[i + 1];
        if (strcmp(option, "name") == 0)
            copy_name(value, name, name_room);
        for (const struct misfit *misfit = misfits; misfit < misfits + COUNT_OF(misfits); misfit++)
            if (strcmp(option, misfit->option) == 0 && strstr(value, misfit->text) &&
                (!misfit->switch_name || is_turned_on(value, misfit->switch_name)))
                qemu_refuse(misfit->reason);
    }
}

void qemu_check_mapping(const struct call *call)
{
    const long *a = call->arguments;
    bool is_ram = (a[3] & MAP_FIXED) && (a[2] & PROT_WRITE) && (uint64_t)a[1] >= MIB(16);
    if (is_ram && ((a[3] & MAP_TYPE) != MAP_PRIVATE || !(a[3] & MAP_ANONYMOUS)))
        link_report_unmanaged(
            guest.name, "part of its RAM has share=on or is in a file; use memory-backend-ram");
}

void qemu_refuse(const char *reason)
{
    SAY("error: cannot manage this VM: ", reason);
    for (;;)
        SYS(exit_group, EXIT_MEMBLADE);
}
