#include "consolidation/guest.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/paths.h"
#include "harness/options.h"
#include "harness/undo.h"

#define PATIENCE_NS SECONDS(300)
/* Any failure in a VM panics its kernel, which ends QEMU, which the clients notice. */
#define KERNEL_ARGUMENTS                                                                           \
    "console=ttyS0 quiet panic=-1 no_timer_check nosoftlockup mitigations=off cryptomgr.notests "  \
    "tsc=reliable rcupdate.rcu_cpu_stall_suppress=1"

static char *database_path(const struct guest_recipe *recipe, uint64_t warehouse)
{
    return must_format("%s/warehouse-%" PRIu64 "-scale-%" PRIu64 "-v%d.db", recipe->databases,
                       warehouse, recipe->scale, TPCC_VERSION);
}

static void add_server(struct args *args, const char *verb, const char *database)
{
    char *server = companion_path("memblade-tpcc");
    if (!server)
        exit(EXIT_FAILURE);
    args_add(args, "%s", server);
    args_add(args, "%s", verb);
    args_add(args, "%s", database);
    free(server);
}

static void load_missing_databases(const struct guest_recipe *recipe, uint64_t count)
{
    struct child **loaders = must_allocate(count, sizeof(struct child *));
    for (uint64_t i = 0; i < count; i++) {
        char *path = database_path(recipe, i + 1);
        if (access(path, R_OK) != 0) {
            struct args args = {0};
            add_server(&args, "load", path);
            args_add_words(&args, "%" PRIu64 " %" PRIu64, i + 1, recipe->scale);
            loaders[i] = child_start(&args, NULL);
        }
        free(path);
    }
    for (uint64_t i = 0; i < count; i++)
        if (loaders[i])
            child_finish(loaders[i], PATIENCE_NS);
    free(loaders);
}

void guest_prepare_databases(struct guest_recipe *recipe, uint64_t count)
{
    if (!recipe->databases)
        recipe->databases = scratch_path("databases");
    if (mkdir(recipe->databases, 0777) != 0 && errno != EEXIST)
        usage_error("cannot make the folder %s: %s", recipe->databases, strerror(errno));
    log_info("loading the databases");
    load_missing_databases(recipe, count);
}

void guest_check_vm_image(const char *folder)
{
    static const char *const parts[] = {"vmlinux", "initrd"};
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        char *path = must_format("%s/%s", folder, parts[i]);
        if (access(path, R_OK) != 0)
            usage_error("cannot read %s; bench/tpcc/make-vm-image in the source tree makes it",
                        path);
        free(path);
    }
    if (!program_exists("qemu-system-x86_64"))
        usage_error("--vm-image needs qemu-system-x86_64; install qemu-system-x86");
}

/* Adds `flag`, then `settings` ending in `path`, whose commas QEMU wants doubled. */
static void add_qemu_path(struct args *args, const char *flag, const char *settings,
                          const char *path)
{
    char *escaped = must_allocate(2 * strlen(path) + 1, 1);
    for (char *next = escaped; *path; path++) {
        *next++ = *path;
        if (*path == ',')
            *next++ = ',';
    }
    args_add(args, "%s", flag);
    args_add(args, "%s=%s", settings, escaped);
    free(escaped);
}

static void add_qemu(struct args *args, const struct guest_recipe *recipe, const char *database,
                     const char *socket)
{
    bool emulated = strcmp(recipe->accel, "tcg") == 0;
    args_add_words(args, "qemu-system-x86_64 -nodefaults -no-user-config -display none -no-reboot");
    args_add_words(args, "-accel %s -m %" PRIu64 "M", emulated ? "tcg,tb-size=64" : "kvm -cpu host",
                   recipe->vm_bytes / MIB(1));
    args_add(args, "-kernel");
    args_add(args, "%s/vmlinux", recipe->vm_image);
    args_add(args, "-initrd");
    args_add(args, "%s/initrd", recipe->vm_image);
    args_add(args, "-append");
    args_add(args, KERNEL_ARGUMENTS);
    add_qemu_path(args, "-drive", "if=virtio,format=raw,readonly=on,file", database);
    add_qemu_path(args, "-chardev", "file,id=console,append=on,path", recipe->console);
    add_qemu_path(args, "-chardev", "socket,id=clients,server=on,wait=off,path", socket);
    args_add_words(args, "-serial chardev:console -device virtio-serial-pci,max_ports=2 "
                         "-device virtserialport,chardev=clients");
}

struct guest guest_start(const struct guest_recipe *recipe, const struct guest_setting *setting,
                         uint32_t warehouse, const char *name)
{
    char *database = database_path(recipe, warehouse);
    char *socket = scratch_path("database");
    struct args args = {0};
    args_add_run(&args, setting->host, setting->run_options);
    if (recipe->vm_image) {
        add_qemu(&args, recipe, database, socket);
        /* QEMU offers its memory to KSM by default, so the peer would reach into Max. */
        args_add_words(&args, "-machine mem-merge=%s", setting->child.mergeable ? "on" : "off");
    } else {
        add_server(&args, "serve", database);
        args_add(&args, "%s", socket);
    }
    struct guest guest = {.child = child_start(&args, &setting->child)};
    uint64_t deadline = now_ns() + PATIENCE_NS;
    while (!(guest.client = client_connect(socket, warehouse, name))) {
        if (child_wait(guest.child, MILLISECONDS(10)) >= 0 || now_ns() > deadline)
            log_fatal("%s did not start", name);
    }
    free(socket);
    free(database);
    return guest;
}

/* `line` heads an entry of smaps: "START-END PERMISSIONS OFFSET DEVICE INODE NAME". */
static bool is_pageable(const char *line)
{
    return strstr(line, " rw-p 00000000 00:00 0 ") && !strstr(line, "[stack]");
}

struct guest_memory guest_memory(const struct guest *guest)
{
    static const char anonymous[] = "Anonymous:";
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/status", guest->child->pid);
    struct guest_memory memory = {.other = KIB(file_read_number(path, "VmPTE:"))};
    snprintf(path, sizeof(path), "/proc/%d/smaps", guest->child->pid);
    FILE *maps = fopen(path, "re");
    if (!maps)
        log_fatal("cannot read %s: %s", path, strerror(errno));
    char line[512];
    uint64_t *total = &memory.other;
    while (fgets(line, sizeof(line), maps)) {
        if (line[strspn(line, "0123456789abcdef")] == '-')
            total = is_pageable(line) ? &memory.pageable : &memory.other;
        else if (strncmp(line, anonymous, strlen(anonymous)) == 0)
            *total += KIB(strtoull(line + strlen(anonymous), NULL, 10));
    }
    fclose(maps);
    return memory;
}

void guest_stop(struct guest *guest)
{
    child_stop(guest->child);
    client_close(guest->client);
}
