/* One database server, as a process or in a VM, with its clients. */
#pragma once

#include "harness/daemon.h"
#include "tpcc/clients.h"

struct guest_recipe {
    const char *databases; /* the folder that holds the loaded warehouses */
    uint64_t scale;
    const char *vm_image; /* a folder with vmlinux and initrd, or NULL for a process */
    const char *accel;
    uint64_t vm_bytes;
    const char *console; /* a file for the VMs' consoles */
};

/* What a guest runs under: a memblade host, the kernel's peers, or neither. */
struct guest_setting {
    const struct daemon *host;
    const char *run_options;
    struct child_options child;
};

struct guest {
    struct child *child;
    struct client *client;
};

struct guest_memory {
    uint64_t pageable; /* resident private data: what memblade would manage */
    uint64_t other;    /* stacks, page tables and an emulator's generated code */
};

/* Loads those of warehouses 1 to `count` that the folder lacks. With no folder, it names one. */
void guest_prepare_databases(struct guest_recipe *recipe, uint64_t count);
/* Exits unless VMs can be run from this folder. */
void guest_check_vm_image(const char *folder);
/* Returns once it is starting; client_await_ready() waits for the rest. */
struct guest guest_start(const struct guest_recipe *recipe, const struct guest_setting *setting,
                         uint32_t warehouse, const char *name);
struct guest_memory guest_memory(const struct guest *guest);
void guest_stop(struct guest *guest);
